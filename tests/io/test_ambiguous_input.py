"""What could be read in two ways stops the job, and ordinary measurements never do."""

import base64
import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io

import re_dist
from harness.writers import everything, json_lines, npy, parquet, text
from re_dist.cli.main import main
from re_dist.errors import InputError
from re_dist.io.ids import read_ids, with_ids
from re_dist.io.inputs import open_rows

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("flags")]
N, RNG = 120, np.random.default_rng(0)
X = RNG.normal(size=(N, 4)).round(4)
FRAME = pd.DataFrame(X, columns=list("abcd"))
RISING = np.cumsum(RNG.integers(1, 9, N))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def each_format(frame):
    frame.to_csv("a.csv", index=False)
    frame.to_parquet("a.parquet")
    frame.to_json("a.jsonl", orient="records", lines=True)
    return "a.csv", "a.parquet", "a.jsonl", frame


def assert_reads(source, expected, **options):
    np.testing.assert_allclose(everything(open_rows(source, **options)), expected)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("species", np.arange(N) // 40),
        ("n", RISING),
        ("t", 1_700_000_000 + RNG.integers(0, 10**7, N)),
        ("t", 1.7e12 + RNG.integers(0, 10**9, N) / 4),
        ("timestamp", RNG.random(N).round(4)),
        ("x5", RNG.permutation(N) % 3),
        ("target", RNG.random(N).round(4)),
        ("NO", RNG.random(N).round(4)),
        ("NO", RNG.integers(0, 90, N)),
    ],
)
def test_a_column_that_may_be_no_measurement_stops_with_both_flags(name, cells):
    flags = "--column 1-4 to leave it out, or --column 1-5 to use it"
    for source in each_format(FRAME.assign(**{name: cells})):
        with pytest.raises(InputError, match=f"column {name} .*{flags}"):
            open_rows(source)
        assert_reads(source, X, column="1-4")
        assert_reads(source, np.c_[X, cells], column="1-5")


MEASUREMENTS = {
    "counts": RNG.poisson(2, (N, 5)),
    "counts beside fractions": np.c_[RNG.poisson(2, N), X, RNG.poisson(9, N)],
    "flags": RNG.integers(0, 2, (N, 6)),
    "a flag beside fractions": np.c_[X, np.arange(N) // 60],
    "pixels": RNG.integers(0, 256, (N, 9)),
    "ratings": RNG.integers(1, 6, (N, 5)),
    "incomes": np.c_[RNG.integers(10**4, 10**6, N), RNG.integers(18, 90, N), X],
    "quantiles": RISING[:, None] * [9, 14, 31],
    "sorted fractions": np.sort(X, axis=0),
    "sorted counts": np.sort(RNG.poisson(20, (N, 3)), axis=0),
    "points sorted by x": np.c_[np.sort(RNG.choice(10**6, N, replace=False)), RNG.choice(10**6, N)],
    "rising spectra": np.cumsum(RNG.integers(1, 50, (N, 6)), axis=1),
    "a first row of zeros": np.r_[np.zeros((1, 4)), X],
}


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_ordinary_measurements_need_no_flag(name):
    frame = pd.DataFrame(MEASUREMENTS[name]).add_prefix("x")
    frame.to_csv("bare.csv", index=False, header=False)
    for source in ("bare.csv", *each_format(frame)):
        assert_reads(source, MEASUREMENTS[name])


def test_names_that_the_values_bear_out_are_left_out_and_others_are_kept():
    frame = FRAME.assign(No=np.arange(N), index=RISING, label=RISING % 3, cluster_size=X[:, 0])
    for source in each_format(frame):
        assert_reads(source, np.c_[X, X[:, 0]])
    frame[:100].to_csv("1.csv", index=False)
    frame[100:103].to_csv("2.csv", index=False)  # too short to show that its index rises
    assert open_rows(["1.csv", "2.csv"]).n == 103


def test_a_default_that_was_accepted_before_is_not_questioned():
    FRAME.assign(species=1, NO=0.5).to_csv("a.csv", index=False)
    assert_reads("a.csv", np.c_[X, np.ones(N)], settled=True)


def test_numbers_that_are_stored_as_text_are_not_dropped():
    FRAME.astype({"d": str}).to_parquet("a.parquet")
    with pytest.raises(InputError, match=r"column d holds numbers as text.*--column 1-4 to use"):
        open_rows("a.parquet")
    assert_reads("a.parquet", X, column="1-4")


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ([400, 450, 500, 550], X),
        ([1043, 877, 2210, 96], X),
        ([400, 450, 500, 550], RNG.integers(0, 4096, (N, 4))),
        ([400.5, 431.2, 502.9, 511.0], X),
    ],
)
def test_a_header_of_numbers_is_not_taken_for_a_row(header, rows):
    pd.DataFrame(rows, columns=header).to_csv("a.csv", index=False)
    with pytest.raises(InputError, match=r"line 1: .*--header yes or --header no"):
        open_rows("a.csv")
    assert_reads("a.csv", rows, header=True)
    assert_reads("a.csv", np.r_[[header], rows], header=False)


@pytest.mark.parametrize("count", [2, 5])
def test_a_short_list_does_not_displace_the_measurements(count):
    tags = RNG.integers(0, 50, (N, count))
    for source in each_format(FRAME.assign(tags=tags.tolist())):
        with pytest.raises(InputError, match=r"tags.* a, b, c, d.*--column"):
            open_rows(source)
        assert_reads(source, X, column="a,b,c,d")
        assert_reads(source, tags, column="tags")


def test_a_matrix_beside_its_records_does_not_lose_to_their_numbers(tmp_path):
    records = [{"name": f"item-{i}", "score": x} for i, x in enumerate(X[:, 0])]
    for matrix in (base64.b64encode(X.astype("f4").tobytes()).decode(), X.ravel().tolist()):
        (tmp_path / "a.json").write_text(json.dumps({"data": records, "matrix": matrix}))
        with pytest.raises(InputError, match="matrix may hold the vectors"):
            open_rows("a.json")
        assert_reads("a.json", X[:, :1], column="score")


@pytest.mark.parametrize("name", ["zarr.json", ".zarray"])
def test_zarr_is_refused_by_name(tmp_path, name):
    (tmp_path / name).write_text('{"shape": [60, 6], "chunks": [60, 6]}')
    with pytest.raises(InputError, match="is Zarr"):
        open_rows(tmp_path, column="1-")


def test_only_a_real_licence_is_left_out(tmp_path):
    npy(tmp_path / "cars.npy", X[:50]), npy(tmp_path / "license-plates.npy", X[50:])
    for name in ("LICENSE", "LICENSE-APACHE.txt", "Readme.txt"):
        (tmp_path / name).write_text("Version 2, 2004\n")
    assert_reads(tmp_path, X)
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("license-plates.csv", text(X))
        archive.writestr("README.md", "Plates")
    assert_reads("a.zip", X)


@pytest.mark.parametrize("ending", ["parquet", "npy", "csv"])
def test_a_part_of_no_bytes_stops_the_job(tmp_path, ending):
    write = {"parquet": parquet, "npy": npy, "csv": lambda path, x: path.write_text(text(x))}
    write[ending](tmp_path / f"part-0.{ending}", X)
    (tmp_path / f"part-1.{ending}").touch()
    for source in (tmp_path, "part-*", sorted(tmp_path.iterdir())):
        with pytest.raises(InputError, match=f"part-1.{ending}: has no bytes"):
            open_rows(source)
    (tmp_path / "_SUCCESS").touch()
    if ending == "csv":  # as Spark writes an empty partition
        assert_reads(tmp_path, X)
    else:
        with pytest.raises(InputError, match="has no bytes"):
            open_rows(tmp_path)


@pytest.mark.parametrize("name", ["part-1.jsonl", "more.json", "sales_report.json"])
def test_rows_in_json_beside_parquet_stop_the_job(tmp_path, name):
    parquet(tmp_path / "part-0.parquet", X)
    (tmp_path / name).write_text(json_lines(X))
    with pytest.raises(InputError, match=f"{name}.*name the files"):
        open_rows(tmp_path)
    assert_reads("*.parquet", X)


def test_a_packed_file_that_is_no_copy_stops_the_job(tmp_path):
    (tmp_path / "day.csv").write_text(text(X[:60]))
    (tmp_path / "day.csv.gz").write_bytes(gzip.compress(text(X[60:]).encode()))
    with pytest.raises(InputError, match=r"day\.csv\.gz: is no copy of day\.csv"):
        open_rows(tmp_path)
    assert_reads(["day.csv", "day.csv.gz"], X)


def _zipped(name, x):
    with zipfile.ZipFile(name, "w") as archive:
        archive.writestr("a.csv", text(x))


def _hdf5(name, x):
    with pytest.importorskip("h5py").File(name, "w") as file:
        file.create_dataset("x", data=x, fletcher32=True)


WITH_CHECKSUMS = {
    "a.npz": lambda name, x: np.savez(name, x),
    "packed.npz": lambda name, x: np.savez_compressed(name, x),
    "a.mat": lambda name, x: scipy.io.savemat(name, {"x": x}, do_compression=True),
    "a.zip": _zipped,
    "a.csv.gz": lambda name, x: np.savetxt(name, x),
    "a.h5": _hdf5,
    "a.parquet": lambda name, x: pq.write_table(
        pa.table({"v": x.tolist()}), name, write_page_checksum=True, compression="none"
    ),
}


@pytest.mark.parametrize("name", WITH_CHECKSUMS)
def test_a_checksum_that_a_file_carries_is_compared(tmp_path, name):
    WITH_CHECKSUMS[name](name, x := np.random.default_rng(1).normal(size=(1000, 16)))
    assert_reads(name, x)
    data = bytearray((tmp_path / name).read_bytes())
    data[len(data) // 2 : len(data) // 2 + 4096] = bytes(4096)
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=name):
        everything(open_rows(name))


@pytest.mark.parametrize("first", ["car keys", "api-key", "sku", "id"])
def test_a_first_id_that_reads_like_a_header_is_removed(tmp_path, first):
    re_dist.build_index(X, "index", ids=[first, *(f"item {i}" for i in range(1, N))])
    (tmp_path / "gone.txt").write_text(f"{first}\nitem 7\n")
    (tmp_path / "gone.csv").write_text(f"{first},2024-05-01\nitem 7,2024-05-02\n")
    assert re_dist.remove_from_index("index", "gone.txt")["removed"] == 2
    assert read_ids("gone.csv", text=True).to_pylist() == [first, "item 7"]
    assert read_ids("gone.txt", text=True, column="1").to_pylist() == [first, "item 7"]
    assert read_ids("gone.txt", text=True, column=first).to_pylist() == ["item 7"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("東京\n大阪\n京都\n札幌".encode("shift_jis"), "line 1: .*not UTF-8"),
        ("tea\ncafé\n".encode() + b"\xff\n", "line 2: .*not UTF-8"),
        (b"Discontinued\nsku\nA-1\nA-2\n", "line 2: 'sku' .*below a title"),
        (b"Discontinued,\nsku,n\nA-1,3\n", "line 2: 'sku' .*below a title"),
        (b"Discontinued\nProduct ID,n\nA-1,3\n", "line 2: .*below a title"),
        (b"sku,n\nA-1,3\nA-2,4\nTotal,7\n", "line 4: 'Total' may be an id or a total"),
    ],
)
def test_a_list_of_ids_is_not_guessed_at(tmp_path, data, cause):
    (tmp_path / "ids.csv").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_ids("ids.csv", text=True)


def test_ascii_ids_are_read_in_any_code_page(tmp_path):
    (tmp_path / "ids.csv").write_bytes("sku;Größe\nA-1;groß\nA-2;klein\n".encode("cp1252"))
    assert read_ids("ids.csv", text=True).to_pylist() == ["A-1", "A-2"]


def test_a_masked_id_is_refused():
    with pytest.raises(InputError, match="item 3: has no id"):
        with_ids(open_rows(X), np.ma.masked_equal(np.arange(N), 3))


def test_users_text_cannot_steer_the_terminal(tmp_path, capsys):
    red = "\x1b[31m"
    FRAME.rename(columns={"a": f"a{red}"}).assign(**{f"k{red}": "x"}).to_parquet(f"{red}.parquet")
    assert main(["inspect", ".", "--id-column", f"k{red}"]) == 0
    out, err = capsys.readouterr()
    assert "\x1b" not in out + err and r"k\x1b[31m" in out and r"k\x1b[31m" in err
