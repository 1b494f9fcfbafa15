import pickle
import struct
import sys

import h5py
import numpy as np
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse

from harness.writers import FORMATS, big_ann, everything, npy, sample, vecs, write, xlsx
from re_dist.errors import InputError
from re_dist.io.formats import part
from re_dist.io.inputs import open_rows
from re_dist.io.neighbours import read_neighbours
from re_dist.io.subset import without

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("flags")]


@pytest.mark.parametrize("name", FORMATS)
def test_any_range_of_any_format_gives_the_rows_in_their_stored_type(tmp_path, name):
    path, x = write(tmp_path, name)
    rows = open_rows(path)
    assert (rows.n, rows.d) == x.shape
    assert rows.dtype == (np.float64 if x.dtype == np.int32 else x.dtype)
    for start, stop in [(0, 50), (3, 17), (17, 33), (49, 50), (0, 1), (20, 20), (32, 48)]:
        block = pickle.loads(pickle.dumps(rows.portable(start, stop))).read(start, stop)
        np.testing.assert_array_equal(block, x[start:stop])
        assert block.flags.c_contiguous and block.dtype == rows.dtype


@pytest.mark.parametrize("name", FORMATS)
def test_rows_in_files_travel_without_their_values(tmp_path, name):
    rows = open_rows(write(tmp_path, name, n=400, d=16)[0])
    everything(rows)
    assert len(pickle.dumps(rows)) < 2500


@pytest.mark.parametrize(
    "name", [name for name in FORMATS if name not in ("a.csv", "a.TSV", "a.jsonl")]
)
def test_a_cut_off_file_is_refused_when_it_is_opened(tmp_path, name):
    path, _ = write(tmp_path, name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=name):
        open_rows(path)


@pytest.mark.parametrize("name", FORMATS)
def test_columns_that_a_file_lacks_are_refused(tmp_path, name):
    with pytest.raises(InputError, match="absent"):
        open_rows(write(tmp_path, name)[0], column="absent,missing")


@pytest.mark.parametrize(
    "given", [np.asarray, scipy.sparse.csr_array, None], ids=["array", "sparse", "file"]
)
def test_a_plain_array_is_refused_if_some_of_its_columns_are_asked_for(tmp_path, given):
    np.save(path := tmp_path / "a.npy", x := sample())
    source = given(x) if given else path
    for column in ("2-3", "2-", "x,y", "6,5,4,3,2,1"):
        with pytest.raises(InputError, match=f"leave out --column {column}"):
            open_rows(source, column=column)
    for column in ("vector", "1-", "2-7", "a,b,c,d,e,f", "0,1,2,3,4,5"):  # as of a table beside it
        np.testing.assert_array_equal(everything(open_rows(source, column=column)), x)


def test_a_header_that_claims_too_much_is_refused_without_allocating(tmp_path):
    (tmp_path / "a.fbin").write_bytes(struct.pack("<II", 4_000_000_000, 60_000) + bytes(64))
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**15, 128)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**12, 128), "f4", chunks=(16, 128))[:16] = 1
    for name in ("a.fbin", "a.npy", "a.h5"):
        with pytest.raises(InputError, match="claims"):
            open_rows(tmp_path / name)


@pytest.mark.parametrize("d", [0, -3, 65_537, 2**31 - 1])
def test_a_dimension_past_the_limits_is_refused(tmp_path, d):
    (tmp_path / "a.bvecs").write_bytes(struct.pack("<i", d) + bytes(65_537))
    with pytest.raises(InputError, match="limits are 1 and 65,536"):
        open_rows(tmp_path / "a.bvecs")


def test_rows_past_four_billion_are_reached(tmp_path):
    n = 5 * 10**9
    with open(tmp_path / "a.npy", "wb") as file:  # sparse: it takes no room
        header = {"descr": "|u1", "fortran_order": False, "shape": (n, 1)}
        np.lib.format.write_array_header_1_0(file, header)
        file.seek(n - 2, 1)
        file.write(b"\7\11")
    rows = without(open_rows(tmp_path / "a.npy"), [3])
    assert rows.read(n - 3, n - 1).tolist() == [[7], [9]]
    assert rows.ids(n - 2, n - 1).to_pylist() == [n - 1]
    with pytest.raises(InputError, match="too large to send"):
        rows.shipped()


def test_a_vecs_row_of_another_dimension_is_named(tmp_path):
    vecs(tmp_path / "a.fvecs", [*sample(4, 3), *sample(1, 7), *sample(2, 3)])
    with pytest.raises(InputError, match=r"a.fvecs, row 4: has dimension 7"):
        everything(open_rows(tmp_path / "a.fvecs"))


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([[1.0, 2.0], [3.0, 4.0]], object)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", x=objects)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "a.npz", "b.npy"):
        with pytest.raises(InputError, match="pickled"):
            open_rows(tmp_path / name)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones(5), r"shape \(5,\)"),
        (np.ones((2, 3, 4)), "2-D"),
        (np.ones((2, 2), complex), "complex"),
        (np.array([["a"]]), "text"),
        (np.ones((0, 4)), "no rows"),
        (np.ones((4, 0)), "0 values a row"),
    ],
)
def test_an_array_that_is_not_vectors_is_refused_in_a_file_or_not(tmp_path, array, cause):
    npy(tmp_path / "a.npy", array)
    for source in (tmp_path / "a.npy", array):
        with pytest.raises(InputError, match=cause):
            open_rows(source)


def _save_arrays(path, **arrays):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    else:
        with h5py.File(path, "w") as file:
            for name, array in arrays.items():
                file[name] = array.tolist() if array.dtype.kind == "U" else array


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5"])
def test_several_arrays_are_listed_and_one_can_be_chosen_with_its_ids(tmp_path, name):
    numbers, words = np.array([5, 2**62, -1]), np.array(["007", "é☃x", "a b"])
    _save_arrays(tmp_path / name, a=sample(3), b=sample(3, 4), numbers=numbers, words=words)
    with pytest.raises(InputError, match=r"\(a, b\).*--column"):
        open_rows(tmp_path / name)
    with pytest.raises(InputError, match=r"no --column c.*b: 3 × 4"):
        open_rows(tmp_path / name, column="c")
    for key, ids in (("numbers", numbers), ("words", words)):
        rows = open_rows(tmp_path / name, column="b", id_column=key)
        np.testing.assert_array_equal(everything(rows), sample(3, 4))
        assert rows.ids(1, 3).to_pylist() == ids[1:].tolist()


def test_a_sparse_matlab_matrix_is_filled_in(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": scipy.sparse.csc_array(np.eye(4))})
    np.testing.assert_array_equal(everything(open_rows(tmp_path / "a.mat")), np.eye(4))


def test_ann_benchmarks_gives_its_base_queries_and_truth(tmp_path):
    path, truth = tmp_path / "a.hdf5", np.arange(12, dtype=np.int32).reshape(4, 3)
    _save_arrays(
        path, train=sample(9), test=sample(4, seed=1), neighbors=truth, distances=truth / 7
    )
    np.testing.assert_array_equal(everything(open_rows(path)), sample(9))
    np.testing.assert_array_equal(everything(open_rows(path, column="test")), sample(4, seed=1))
    np.testing.assert_array_equal(read_neighbours(path), truth)
    with pytest.raises(InputError, match="no id"):
        read_neighbours(path, column="distances")


def test_ground_truth_keeps_every_bit_of_its_ids(tmp_path):
    truth = np.array([[2**31 - 1, 16_777_217], [0, 3]], np.int32)
    vecs(tmp_path / "a.ivecs", truth)
    big_ann(tmp_path / "a.ibin", truth)
    distances = np.ones((2, 2), np.float32).tobytes()
    (tmp_path / "gt.bin").write_bytes((tmp_path / "a.ibin").read_bytes() + distances)
    for name in ("a.ivecs", "a.ibin", "gt.bin"):
        found = read_neighbours(tmp_path / name)
        assert found.dtype == np.int64 and found.tolist() == truth.tolist()
    wide = truth.astype(np.int64) + 2**60
    npy(tmp_path / "a.npy", wide)
    _save_arrays(tmp_path / "a.h5", neighbors=wide)
    _save_arrays(tmp_path / "a.npz", neighbors=wide)
    for name in ("a.npy", "a.h5", "a.npz"):
        assert read_neighbours(tmp_path / name).tolist() == wide.tolist()


@pytest.mark.parametrize("name", ["packed.npz", "a.mat", "a.xlsx"])
def test_a_format_that_is_read_whole_has_a_limit(tmp_path, monkeypatch, name):
    path, _ = write(tmp_path, name)
    monkeypatch.setattr(part, "MAX_LOADED_BYTES", 200)
    with pytest.raises(InputError, match="read whole"):
        open_rows(path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.docx", b"PK\3\4", "no known format"),
        ("a.xlsx", b"PK\3\4", "damaged"),
        ("a.bvecs.gz", b"\x1f\x8b", "unpack it first"),
        ("a.parquet", b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
        ("a.npy", b"<html>", "not what its name says"),
    ],
)
def test_a_file_of_something_else_is_named_as_that(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_rows(tmp_path / name)


def test_every_clustering_set_opens_with_no_options(shared_data):
    paths = sorted((shared_data / "clustering").iterdir())
    assert paths
    for path in paths:
        if path.suffix == ".mat":
            expected = scipy.io.loadmat(path)["X"]
        else:
            expected = np.loadtxt(path, delimiter="," if path.suffix == ".csv" else None)
        np.testing.assert_array_equal(everything(open_rows(path)), expected)


def test_safetensors_give_bfloat16_and_a_choice_of_tensors(tmp_path):
    x, ids = sample().view("<u4") >> 16, np.arange(50) + 2**60
    safetensors.numpy.save_file({"x": x.astype("<u2"), "w": sample(3), "ids": ids}, tmp_path / "a")
    content = (tmp_path / "a").read_bytes().replace(b'"U16"', b'"BF16"')
    size = int.from_bytes(content[:8], "little") + 1
    (path := tmp_path / "a.safetensors").write_bytes(size.to_bytes(8, "little") + content[8:])
    with pytest.raises(InputError, match="several arrays"):
        open_rows(path)
    rows = open_rows(path, column="x", id_column="ids")
    np.testing.assert_allclose(rows.read(5, 50), sample()[5:], rtol=2**-7)
    assert rows.ids(5, 7).to_pylist() == ids[5:7].tolist()


def test_a_sheet_follows_the_rules_of_text_and_can_be_chosen(tmp_path):
    table = [
        ["Survey"],
        [],
        ["name", "x", "y"],
        ["# a\nb", 1.5, 2],
        ['"c', 3, 4.5],
        ["d", "n/a", 1],
    ]
    xlsx(tmp_path / "a.xlsx", notes=[["Read me"]], first=table)
    rows = open_rows(tmp_path / "a.xlsx", id_column="name")
    assert (rows.read(0, 2).tolist(), rows.ids(1, 2).to_pylist()) == ([[1.5, 2], [3, 4.5]], ['"c'])
    with pytest.raises(InputError, match="line 6: column x is empty"):
        everything(rows)
    xlsx(tmp_path / "b.xlsx", first=table, second=[[7, 8.5, 9]])
    with pytest.raises(InputError, match=r"\(first, second\).*--column 'first!'"):
        open_rows(tmp_path / "b.xlsx")
    assert everything(open_rows(tmp_path / "b.xlsx", column="Second!2-3")).tolist() == [[8.5, 9]]


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    path, _ = write(tmp_path, "a.xlsx")
    (tmp_path / "t/_versions").mkdir(parents=True)
    (tmp_path / "t/_versions/1.manifest").write_text("x")
    for source, module, extra in ((path, "openpyxl", "excel"), (tmp_path / "t", "lance", "lance")):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf'pip install ".\[{extra}\]"'):
            open_rows(source)
