"""Vectors in a cell that is no plain list are read, or stop the job, and never lose to `year`."""

import io
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness.examples import IDS, PRINTED, YEARS, X, as_csv, as_lines, in_base64, records
from harness.writers import everything, sample
from re_dist.errors import InputError
from re_dist.io.inputs import open_rows

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("flags")]


@pytest.fixture
def save(tmp_path):
    def save(rows, ending):
        path = tmp_path / f"a.{ending}"
        if ending == "parquet":
            pq.write_table(pa.Table.from_pylist(rows), path)
        else:
            path.write_text(as_csv(rows) if ending == "csv" else as_lines(rows), newline="")
        return path

    return save


def renamed(rows, name):
    return [{name if key == "embedding" else key: row[key] for key in row} for row in rows]


@pytest.mark.parametrize("form", PRINTED)
def test_a_printed_vector_is_read_beside_a_number(save, form):
    rows = records(PRINTED[form])
    for source in (*(save(rows, e) for e in ("csv", "parquet", "jsonl")), pd.DataFrame(rows)):
        np.testing.assert_array_equal(everything(open_rows(source)), X)


NESTED = {
    "(1, d)": (lambda v: [v], "embedding"),
    "(1, 1, d)": (lambda v: [[v]], "Embedding"),
    "record": (lambda v: {"values": v, "model": "m"}, "embedding"),
    "path": (lambda v: {"dense": {"values": v, "n": 4}}, "embedding.dense.values"),
    "list of a record": (lambda v: [{"values": v}], "embedding[0].values"),
    "bigquery": (lambda v: {"list": [{"element": x} for x in v]}, "embedding.list"),
    "strings": (lambda v: list(map(str, v)), "3"),
}


@pytest.mark.parametrize("form", NESTED)
def test_a_nested_vector_is_found_and_can_be_named(save, form):
    wrap, name = NESTED[form]
    for ending in ("parquet", "jsonl"):
        for column in (None, name):
            path = save(records(lambda v: wrap(v.tolist())), ending)
            rows = pickle.loads(pickle.dumps(open_rows(path, column=column, id_column="ID")))
            np.testing.assert_array_equal(rows.read(2, 7), X[2:7])
            assert rows.ids(2, 7).to_pylist() == IDS[2:7]


def test_a_frame_may_hold_arrays_of_one_row():
    np.testing.assert_array_equal(everything(open_rows(pd.DataFrame(records(np.atleast_2d)))), X)


def _saved_by_numpy(v):
    np.save(file := io.BytesIO(), v)
    return file.getvalue()


UNREADABLE = {
    "bytes": np.ndarray.tobytes,
    "base64": in_base64,
    "hex": lambda v: "\\x" + v.tobytes().hex(),
    ".npy": _saved_by_numpy,
    "several vectors": lambda v: [v.tolist(), v.tolist()],
    "several, printed": lambda v: str([v.tolist(), v.tolist()]),
    "pairs": lambda v: [{"at": j, "weight": x} for j, x in enumerate(v.tolist())],
    "numbers in a record": lambda v: dict(zip("abcd", v.tolist(), strict=True)),
    "sparse": lambda v: " ".join(f"{j}:{x}" for j, x in enumerate(v)),
    "two lists": lambda v: {"indices": [1, 2, 3, 4], "values": v.tolist()},
    "null": lambda v: None,
    "shortened": lambda v: str(np.resize(v, 2000)),
    "unclosed": lambda v: str(v.tolist())[:-4],
}


@pytest.mark.parametrize("form", UNREADABLE)
@pytest.mark.parametrize("name", ["embedding", "payload"])
def test_what_may_be_the_vectors_stops_the_job_with_its_name(save, form, name):
    rows = renamed(records(UNREADABLE[form]), name)
    for ending in ("parquet", "csv", "jsonl")[: 2 if form in ("bytes", ".npy") else 3]:
        blank = (form, name, ending) == ("null", "payload", "csv")  # a column of missing numbers
        with pytest.raises(InputError, match="column year looks like" if blank else name):
            everything(open_rows(save(rows, ending)))


def test_a_shortened_vector_is_refused_as_cut_short(save):
    rows = records(str)
    rows[5]["embedding"] = "tensor([0.5, 1.5, ..., 2.5, 3.5])"
    for ending, place in (("csv", "line 7"), ("parquet", "row 5"), ("jsonl", "line 6")):
        with pytest.raises(InputError, match=f"{place}: was cut short"):
            everything(open_rows(save(rows, ending)))


@pytest.mark.parametrize("cell", ["[1,,2,3]", "[1, 2, x, 4]", "[1, 2, 3]", "[[1, 2], [3, 4]]", ""])
def test_one_bad_cell_is_one_invalid_row(save, cell):
    rows = records(PRINTED["list"])
    for at in (0, 3):
        rows[at]["embedding"] = cell
    for ending in ("csv", "parquet", "jsonl"):
        found = open_rows(save(rows, ending))
        assert found.invalid(0, found.n).tolist() == [0, 3]
        np.testing.assert_array_equal(found.read(4, 8), X[4:])


@pytest.mark.parametrize(
    ("raw", "wrap", "endings"),
    [
        ("float32", np.ndarray.tobytes, ("parquet", "csv")),
        ("float32", in_base64, ("parquet", "csv", "jsonl")),
        ("float64", lambda v: "\\x" + v.astype("<f8").tobytes().hex(), ("csv",)),
        ("float16", lambda v: v.astype("<f2").tobytes(), ("parquet",)),
        ("bfloat16", lambda v: v.view("<u2")[1::2].tobytes(), ("parquet",)),
    ],
)
def test_raw_bytes_are_read_when_their_type_is_named(save, raw, wrap, endings):
    for ending in endings:
        for rows in (
            records(wrap),
            [{"id": r["id"], "embedding": wrap(v)} for r, v in zip(records(), X, strict=True)],
        ):
            with pytest.raises(InputError, match="--column embedding:float32"):
                open_rows(save(rows, ending))
            found = open_rows(save(rows, ending), column=f"embedding:{raw}")
            np.testing.assert_array_equal(everything(found), X)


def test_bytes_with_a_header_are_not_taken_for_values(save):
    for wrap in (_saved_by_numpy, pickle.dumps):
        with pytest.raises(InputError, match="not raw values"):
            open_rows(save(records(wrap), "parquet"), column="embedding:float32")


def test_a_plain_list_keeps_its_place_among_other_things(save):
    extra = {
        "image": {"bytes": b"\xff\xd8" * 99, "path": "a"},
        "box": "[1, 2, 3, 4]",
        "tags": ["a"],
    }
    for ending in ("parquet", "csv"):
        rows = [row | extra for row in records()]
        if ending == "csv":  # where both are plain lists
            rows = [row | {"box": "1 2 3 4"} for row in rows]
        np.testing.assert_array_equal(everything(open_rows(save(rows, ending))), X)


def test_token_numbers_do_not_pass_for_a_printed_embedding(save):
    rows = [row | {"tokens": [1, 2, 3, 4, 5]} for row in records(str)]
    with pytest.raises(InputError, match=r"\(embedding, tokens\)"):
        open_rows(save(rows, "parquet"))


def test_names_match_in_any_case_only_where_one_fits(save, tmp_path):
    path = save(
        [{"Id": i, "ID": -i, "Vec": v} for i, v in zip(YEARS, X.tolist(), strict=True)], "parquet"
    )
    assert open_rows(path, column="vec", id_column="ID").ids(0, 1).to_pylist() == [-2020]
    with pytest.raises(InputError, match="no --id-column id"):
        open_rows(path, id_column="id")
    np.savez(tmp_path / "a.npz", Train=X, Test=-X)
    np.testing.assert_array_equal(everything(open_rows(tmp_path / "a.npz", column="test")), -X)


@pytest.mark.parametrize(
    ("x", "name", "odd"),
    [
        (sample(60, 4), "kind", np.arange(60) % 3),
        (sample(60, 4), "ref", np.random.default_rng(0).permutation(10**4)[:60]),
        (sample(60, 4), "created_at", np.random.default_rng(0).random(60)),
        (sample(60, 8, "uint8"), "digit", np.arange(60) * 7 % 10),
        (sample(60, 8, "uint8"), "ref", np.random.default_rng(0).permutation(10**6)[:60]),
    ],
)
def test_a_column_like_a_label_is_not_clustered_in_silence(tmp_path, x, name, odd):
    frame = pd.DataFrame(x).add_prefix("x")
    frame.to_parquet(tmp_path / "clean.parquet")
    assert open_rows(tmp_path / "clean.parquet").d == x.shape[1]
    frame.assign(**{name: odd}).to_parquet(tmp_path / "a.parquet")
    frame.assign(**{name: odd}).to_csv(tmp_path / "a.csv", index=False)
    for file in ("a.parquet", "a.csv"):
        with pytest.raises(
            InputError, match=f"column {name} looks like.*--column 1-{x.shape[1]} to leave"
        ):
            open_rows(tmp_path / file)
        assert open_rows(tmp_path / file, column="1-").d == x.shape[1] + 1
