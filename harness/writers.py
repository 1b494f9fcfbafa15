"""Each format, written by its own library or from its specification."""

import gzip
import json
import struct
import zipfile

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import safetensors.numpy
import scipy.io


def sample(n=50, d=6, dtype="float32", seed=0):
    rng = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return rng.normal(size=(n, d)).astype(dtype)
    return rng.integers(0 if np.dtype(dtype).kind == "u" else -100, 120, (n, d)).astype(dtype)


def everything(rows):
    return rows.read(0, rows.n)


def vecs(path, x):
    path.write_bytes(b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in x))


def big_ann(path, x):
    path.write_bytes(struct.pack("<II", *x.shape) + x.tobytes())


def npy(path, x):
    with open(path, "wb") as file:
        np.save(file, x)


def lists(x):
    return pa.FixedSizeListArray.from_arrays(pa.array(x.ravel()), x.shape[1])


def parquet(path, x, **options):
    pq.write_table(pa.table({"v": lists(x)}), path, **{"row_group_size": 16} | options)


def arrow(path, x, new=pa.ipc.new_file, compression=None):
    table = pa.table({"v": lists(x).cast(pa.list_(pa.from_numpy_dtype(x.dtype)))})
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with new(str(path), table.schema, options=options) as writer:
        writer.write_table(table, max_chunksize=16)


def hdf5(path, x, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/x", data=x, **options)


def mat_73(path, x):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X"] = x.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def text(x, separator=","):
    return "".join(separator.join(map(repr, row)) + "\n" for row in x.tolist())


def json_lines(x):
    return "".join(json.dumps({"v": row}) + "\n" for row in x.tolist())


def zipped(path, content, name="inner.csv"):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)


def word2vec(path, x, ending=b"\n"):
    rows = (f"w{i} ".encode() + row.tobytes() + ending for i, row in enumerate(x))
    path.write_bytes(f"{len(x)} {x.shape[1]}\n".encode() + b"".join(rows))


def orc(path, x):
    table = pa.table({"v": lists(x).cast(pa.list_(pa.float32()))})
    pyarrow.orc.write_table(table, path, stripe_size=256, batch_size=8)


def xlsx(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


FORMATS = {
    "a.fvecs": ("float32", vecs),
    "a.bvecs": ("uint8", vecs),
    "a.ivecs": ("int32", vecs),
    "a.fbin": ("float32", big_ann),
    "a.u8bin": ("uint8", big_ann),
    "a.i8bin": ("int8", big_ann),
    "a.npy": ("float16", npy),
    "fortran.npy": ("float32", lambda path, x: npy(path, np.asfortranarray(x))),
    "big-endian.npy": ("float64", lambda path, x: npy(path, x.astype(">f8"))),
    "both.NPY": ("float32", lambda path, x: npy(path, np.asfortranarray(x.astype(">f4")))),
    "a.npz": ("float32", lambda path, x: np.savez(path, y=x[:, 0], x=x)),
    "packed.npz": ("int8", lambda path, x: np.savez_compressed(path, x)),
    "a.parquet": ("float32", parquet),
    "half.Parquet": ("float16", parquet),
    "000000_0": ("uint8", parquet),
    "a.arrow": ("float32", arrow),
    "a.feather": ("float64", lambda path, x: arrow(path, x, compression="lz4")),
    "stream.arrow": ("float16", lambda path, x: arrow(path, x, pa.ipc.new_stream)),
    "a.hdf5": ("float32", hdf5),
    "packed.h5": ("uint8", lambda path, x: hdf5(path, x, chunks=(3, 2), compression="gzip")),
    "a.mat": ("float64", lambda path, x: scipy.io.savemat(path, {"X": x, "Y": x[:, :1]})),
    "new.mat": ("float32", mat_73),
    "a.csv": ("float64", lambda path, x: path.write_text(text(x))),
    "a.TSV": ("float64", lambda path, x: path.write_text(text(x, "\t"))),
    "a.txt.gz": ("float64", lambda path, x: path.write_bytes(gzip.compress(text(x, " ").encode()))),
    "a.zip": ("float64", lambda path, x: zipped(path, text(x))),
    "a.jsonl": ("float64", lambda path, x: path.write_text(json_lines(x))),
    "a.jsonl.zst": (
        "float64",
        lambda path, x: path.write_bytes(pa.compress(json_lines(x).encode(), "zstd", asbytes=True)),
    ),
    "a.json": ("float64", lambda path, x: path.write_text(json.dumps(x.tolist()))),
    "a.safetensors": ("float16", lambda path, x: safetensors.numpy.save_file({"x": x}, path)),
    "a.orc": ("float32", orc),
    "a.xlsx": ("float64", lambda path, x: xlsx(path, one=x.tolist())),
    "words.bin": ("float32", word2vec),
}


def write(folder, name, n=50, d=6):
    dtype, writer = FORMATS[name]
    x = sample(n, d, dtype)
    x = x.round(9) if name.endswith(".xlsx") else x  # Excel keeps 15 digits
    writer(folder / name, x)
    return folder / name, x
