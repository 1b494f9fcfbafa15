"""Cut and corrupted files give rows or a clear error, and nothing else."""

import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.texts import SAME, WITH_A_COLUMN_LEFT_OUT
from harness.writers import FORMATS, write
from re_dist.errors import InputError
from re_dist.io.formats import isolated
from re_dist.io.inputs import open_rows
from re_dist.io.subset import without

pytestmark = pytest.mark.filterwarnings("ignore")

TEXTS = [t.encode() if isinstance(t, str) else t for t in (SAME | WITH_A_COLUMN_LEFT_OUT).values()]


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        # Headers and footers are where the sizes are.
        near = int(rng.integers(0, 16))
        at = [near, max(len(data) - near, 0), *rng.integers(0, len(data) + 1, 2)][rng.integers(4)]
        junk = [rng.bytes(1), b"\xff\xff\xff\x7f", bytes(4), b'"', b",", b"\n", b"#", b";", b"9"]
        junk = junk[rng.integers(len(junk))]
        length = [0, len(junk), len(junk), len(junk), 9, len(data)][rng.integers(6)]
        data[at : at + length] = junk if length <= len(junk) else b""
    return bytes(data)


def read_or_refuse(path):
    try:
        rows = open_rows(path)
        block = without(rows, rows.invalid(0, rows.n))
        block = block.read(0, block.n)
    except InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
        return error
    assert block.shape[1] == rows.d and np.isfinite(block).all()
    return None


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_gives_rows_or_one_line(tmp_path, name):
    path, _ = write(tmp_path, name, n=20, d=3)
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(80):
        path.write_bytes(damaged(whole, rng))
        refused += read_or_refuse(path) is not None
    assert refused


def _check_text(path, data):
    path.write_bytes(data)
    error = read_or_refuse(path)
    # Only a decoder may fail in words of its own; anything else is a slip of the parser.
    slips = (IndexError, KeyError, TypeError, AttributeError, StopIteration, ArithmeticError)
    cause = error and error.__cause__
    assert not isinstance(cause, slips) and type(cause) is not ValueError, data


@pytest.mark.slow
def test_damaged_text_gives_rows_or_one_line(tmp_path):
    rng = np.random.default_rng(0)
    for whole in TEXTS * 15:
        _check_text(tmp_path / "a.csv", damaged(whole, rng))


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.lists(st.sampled_from([*'012,,;\t \n\n\n."#-[]', "x", "id", "1.5", "nan"]), max_size=30))
def test_arbitrary_text_gives_rows_or_one_line(tmp_path_factory, pieces):
    _check_text(tmp_path_factory.getbasetemp() / "b.csv", "".join(pieces).encode())


def test_a_reader_that_loops_is_stopped(monkeypatch):
    monkeypatch.setattr(isolated, "CPU_SECONDS", 0.1)
    with pytest.raises(ValueError, match="never ends"):
        isolated.isolated(sum, range(10**15), size=0)


@pytest.mark.slow
def test_a_mat_file_that_crashes_scipy_gets_a_message(tmp_path):
    path, x = write(tmp_path, "a.mat")
    whole = path.read_bytes()
    at = whole.index(struct.pack("<II", 9, x.nbytes))  # the tag of the values: doubles, and size
    path.write_bytes(whole[:at] + struct.pack("<I", 60_000) + whole[at + 4 :])
    assert "damaged" in str(read_or_refuse(path))
    path.write_bytes(whole)
    assert read_or_refuse(path) is None
