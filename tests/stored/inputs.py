"""The inputs and commands behind version-1/. Rows come from integer arithmetic, so that their
files have the same bytes under any NumPy. Changing anything here orphans the stored files.
"""

from pathlib import Path

import numpy as np

WRITTEN_IN = "/tmp/re-dist-version-1"
"""The folder in which the jobs ran. Reports, checkpoints and pickles hold paths under it."""

D = 8
PART_ROWS = 65_536

FINISHED = {
    "kmeans": "kmeans rows.npy -k 40 --steps 12 --max-iter 2",
    "opq": "opq rows.npy -m 2 --bits 4 --steps 12 --max-iter 2",
    "labels": "encode finished/kmeans few.npy",
    "codes": "encode finished/opq few.npy",
    "flat": "index few.npy --factory IVF4,Flat --steps 3",
    "sq8": "index few.npy --factory IVF4,SQ8 --steps 3",
    "string-ids": "index few.csv --id-column name --factory OPQ4,IVF4,PQ4 --steps 3",
    "fast-scan": "index few.npy --factory IVF4,PQ4x4fs,RFlat --steps 3",
    "cosine": "index few.npy --factory IVF4,Flat --metric cosine --steps 3",
    "on-disk": "index few.npy --factory IVF4,Flat --memory 5kB --steps 3",
    "evaluation": "evaluate finished/flat --queries queries.npy",
}
UNFINISHED = {
    "kmeans": FINISHED["kmeans"],
    "opq": FINISHED["opq"],
    "encode": "encode finished/opq many.npy",
    "index-centroids": "index few.npy --factory IVF4,Flat --steps 12",
    "index-codebooks": "index few.npy --factory OPQ4,IVF4,PQ4x4fsr --steps 12",
    "index-codes": "index many.npy --factory IVF4,SQ8 --sample 300 --steps 3",
    "evaluate": FINISHED["evaluation"],
}
FITTED_FILES = ("few.npy", "few.fvecs", "few.parquet", "few.csv")


def scrambled(start, count):
    """SplitMix64 of `count` numbers from `start` on."""
    z = np.arange(start + 1, start + count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return z ^ (z >> np.uint64(31))


def vectors(n, first=0):
    """(n, D) float32: rows `first` onwards of an endless table, in multiples of 1/64."""
    values = (scrambled(first * D, n * D) % np.uint64(1024)).astype(np.int64).reshape(n, D) - 512
    return (np.cumsum(values, axis=1) / 64).astype(np.float32)


ROWS, FEW, MANY = vectors(1100), vectors(300), vectors(PART_ROWS + 200)
NEW, QUERIES = vectors(40, first=100_000), vectors(20, first=200_000)


def names(start, stop):
    return [f"item-{i}" for i in range(start, stop)]


def write_inputs(folder):
    """All but few.parquet, whose bytes depend on the version of Arrow."""
    arrays = {"rows": ROWS, "few": FEW, "many": MANY, "new": NEW, "queries": QUERIES}
    for name, rows in arrays.items():
        np.save(Path(folder, f"{name}.npy"), rows)
    lengths = np.full((len(FEW), 1), D, np.int32)
    np.hstack([lengths, FEW.view(np.int32)]).tofile(Path(folder, "few.fvecs"))
    _write_csv(Path(folder, "few.csv"), FEW, 0)
    _write_csv(Path(folder, "new.csv"), NEW, len(FEW))


def _write_csv(path, rows, first):
    lines = ["name," + ",".join(f"x{j}" for j in range(D))]
    for name, row in zip(names(first, first + len(rows)), rows.tolist(), strict=True):
        lines.append(name + "".join(f",{value:.6f}" for value in row))
    path.write_bytes("".join(f"{line}\n" for line in lines).encode())
