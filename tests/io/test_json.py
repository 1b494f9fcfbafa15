import json

import numpy as np
import pytest

from harness.examples import IDS, JSON, X, as_lines, records
from harness.writers import everything
from re_dist.errors import InputError
from re_dist.io.formats.json import document
from re_dist.io.inputs import open_rows
from re_dist.io.subset import without

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("flags")]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="a.json"):
        (tmp_path / name).write_bytes(content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("shape", JSON)
def test_each_shape_gives_the_rows_under_either_name(saved, shape):
    for name in ("a.json", "a.jsonl"):
        np.testing.assert_array_equal(everything(open_rows(saved(JSON[shape], name))), X)


@pytest.mark.parametrize("name", ["part-00000", "a.txt"])
def test_lines_are_recognised_under_a_name_for_text(saved, name):
    np.testing.assert_array_equal(everything(open_rows(saved(JSON["lines"], name))), X)


@pytest.mark.parametrize(
    ("shape", "column", "ids"),
    [
        ("a batch's responses", "body.data[0].embedding", "id"),
        ("a batch's responses", "body.data.0.embedding", "id"),
        ("one response", "data.embedding", "data.id"),
        ("one response", "embedding", "id"),
        ("lists by type", "embeddings.float", "texts"),
    ],
)
def test_a_path_names_a_nested_field(saved, shape, column, ids):
    rows = open_rows(saved(JSON[shape]), column=column, id_column=ids)
    np.testing.assert_array_equal(everything(rows), X)
    assert rows.ids(0, 8).to_pylist() == IDS


def test_whether_keys_are_rows_or_columns_is_not_guessed(saved):
    path = saved(json.dumps(dict(zip(IDS, X.tolist(), strict=True))))
    with pytest.raises(InputError, match="a row or a column"):
        open_rows(path)
    np.testing.assert_array_equal(everything(open_rows(path, column="1-")), X.T)
    rows = open_rows(path, column="*", id_column="key")
    np.testing.assert_array_equal(everything(rows), X)
    assert rows.ids(0, 8).to_pylist() == IDS


def test_two_tables_are_listed_and_one_can_be_chosen(saved):
    path = saved(json.dumps({"train": X.tolist(), "test": X[:3].tolist()}))
    with pytest.raises(InputError, match=r"\(train, test\)"):
        open_rows(path)
    np.testing.assert_array_equal(everything(open_rows(path, column="test")), X[:3])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"id": "x", "embedding": [0.5, 1', "is cut off, or is not JSON"),
        ('{"id": "x", "error": "rate limit"}', "is null"),
        ('{"id": "x", "embedding": [1, 2, NaN, 4]}', "holds a NaN"),
        ('{"id": "x", "embedding": [1, 2, null, 4]}', "holds a null"),
        ('{"id": "x", "embedding": [1, 2]}', "has 2 values"),
        ('{"id": "x", "embedding": [[1, 2], [3, 4]]}', "holds 2 vectors"),
        ('{"id": "x", "embedding": [1, 2, 3, 4]} {"id": "y"}', "is cut off, or is not JSON"),
        ('{"id": "x", "embedding": ' + "[" * 10**5, "is nested over 32 deep"),
    ],
    ids=lambda text: text[:40],
)
def test_a_bad_line_is_named_or_left_out(saved, line, cause):
    for at in (0, 3):
        lines = JSON["lines"].splitlines()
        lines.insert(at, line)
        rows = open_rows(saved("\n".join(lines), "a.jsonl"), id_column="id")
        with pytest.raises(InputError, match=f"line {at + 1}: {cause}"):
            everything(rows)
        rest = without(rows, rows.invalid(0, rows.n))
        np.testing.assert_array_equal(everything(rest), X)
        assert rest.ids(0, 8).to_pylist() == IDS


def test_vectors_that_begin_late_do_not_lose_to_a_number(saved):
    early = [{"id": "x", "year": 2000.5}] * 1100
    for content in (as_lines(early + records()), json.dumps(early + records()[:1])):
        rows = open_rows(saved(content))
        assert (rows.d, len(rows.invalid(0, rows.n))) == (4, 1100)


def test_integer_ids_keep_every_bit(saved):
    rows = [row | {"id": 2**62 + i} for i, row in enumerate(records())]
    for content in (as_lines(rows), json.dumps(rows)):
        assert open_rows(saved(content), id_column="id").ids(1, 2).to_pylist() == [2**62 + 1]


def test_nesting_and_the_size_of_a_document_have_limits(saved, monkeypatch):
    for depth in (40, 10**5):
        with pytest.raises(InputError, match="nested over 32 deep"):
            open_rows(saved('[{"a": ' * depth + "1" + "}]" * depth))
    monkeypatch.setattr(document, "MAX_DOCUMENT_BYTES", 100)
    with pytest.raises(InputError, match="save it as JSON Lines"):
        open_rows(saved(JSON["records"]))


@pytest.mark.parametrize("wrap", [list, lambda values: {"values": values}])
def test_a_vector_for_each_key_is_found_within_a_response(tmp_path, wrap):
    vectors = dict(zip(IDS, map(wrap, X.tolist()), strict=True))
    (path := tmp_path / "a.json").write_text(json.dumps({"vectors": vectors, "usage": {"n": 1}}))
    with pytest.raises(InputError, match=r"--column '\*'"):
        open_rows(path)
    rows = open_rows(path, column="*", id_column="key")
    np.testing.assert_array_equal(everything(rows), X)
    assert rows.ids(0, rows.n).to_pylist() == IDS


def test_a_message_stays_on_one_line_though_a_key_has_two(tmp_path):
    (file := tmp_path / "a.jsonl").write_text(
        '{"embed\\nding": "1 2 3 4 5 6 7 ... 8 9", "year": 1.5}\n' * 3
    )
    with pytest.raises(InputError, match="embed ding"):
        open_rows(file).read(0, 3)
