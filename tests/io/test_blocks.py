"""Text, JSON Lines and word vectors, read in blocks."""

import bz2
import gzip
import lzma
import pickle
import zipfile

import numpy as np
import pyarrow as pa
import pytest

from harness.examples import as_csv, as_lines
from harness.writers import everything, sample, text, word2vec, zipped
from re_dist.errors import InputError
from re_dist.io.formats import blocks, streams
from re_dist.io.formats.delimited import TextPart
from re_dist.io.inputs import open_rows

pytestmark = pytest.mark.filterwarnings("error")

X = sample(90, 3)
TEXTS = ["# Title\n\n1,2", '5" pipe', "// a, b", "% é☃", '"', "", "```\n# x\n```", "two\r\nlines"]
ROWS = [{"text": TEXTS[i % 8], "id": f"k{i}", "v": v} for i, v in enumerate(X.tolist())]
PACKERS = {
    "": bytes,
    ".gz": lambda data: gzip.compress(data[:500]) + gzip.compress(data[500:]),
    ".bz2": lambda data: bz2.compress(data, 1),
    ".xz": lambda data: lzma.compress(data, preset=0),
    ".zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 400)


@pytest.mark.parametrize("packing", PACKERS)
@pytest.mark.parametrize("form", ["csv", "utf-16.csv", "jsonl"])
def test_any_range_gives_the_same_rows_ids_and_lines(tmp_path, small_blocks, form, packing):
    rows = [row | {"v": [1.5]} if row["id"] == "k70" else row for row in ROWS]
    content = as_lines(rows) if form == "jsonl" else as_csv(rows)
    path = tmp_path / f"a.{form}{packing}"
    path.write_bytes(PACKERS[packing](content.encode("utf-16" if "16" in form else "utf-8")))
    opened = open_rows(path, id_column="id")
    assert opened.n == 90 and len(opened.parts[0]._starts) > 10
    for start, stop in [(0, 70), (33, 41), (71, 90), (5, 6)]:
        part = pickle.loads(pickle.dumps(opened.portable(start, stop)))
        np.testing.assert_array_equal(part.read(start, stop), X[start:stop])
        assert part.ids(start, stop).to_pylist() == [f"k{i}" for i in range(start, stop)]
    line = (
        content[: content.index("k70")].count("\n")
        + 1
        - TEXTS[70 % 8].count("\n") * (form != "jsonl")
    )
    with pytest.raises(InputError, match=f"line {line}: has 1 values"):
        everything(opened)


def test_no_cut_between_blocks_changes_the_rows(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text(as_csv(ROWS[:16]), newline="")
    for size in range(40, 200, 13):
        monkeypatch.setattr(blocks, "BLOCK_BYTES", size)
        np.testing.assert_array_equal(everything(open_rows(tmp_path / "a.csv")), X[:16])


def test_one_stray_quote_does_not_hide_the_rows_after_it(tmp_path, small_blocks):
    lines = (f"w{i}\t{line}\n" for i, line in enumerate(text(X, "\t").splitlines()))
    (tmp_path / "a.tsv").write_text('"' + "".join(lines))
    np.testing.assert_array_equal(everything(open_rows(tmp_path / "a.tsv")), X)


def test_a_worker_parses_only_the_blocks_of_its_range(tmp_path, small_blocks, monkeypatch):
    (tmp_path / "a.csv").write_text(text(X))
    rows, parsed, parse = open_rows(tmp_path / "a.csv"), [], TextPart._vectors
    monkeypatch.setattr(TextPart, "_vectors", lambda *a: parsed.append(len(a[1])) or parse(*a))
    np.testing.assert_array_equal(rows.read(50, 55), X[50:55])
    assert sum(parsed) < 15


def test_what_only_a_later_block_shows_is_not_missed(tmp_path, small_blocks):
    lines = [f"{i},{line}" for i, line in enumerate(text(X).splitlines())]
    (tmp_path / "a.csv").write_text("\n".join(["id,x,y,z", *lines, "007,1,2,3", "#8,4,5,6"]))
    assert open_rows(tmp_path / "a.csv", id_column="id").ids(89, 92).to_pylist() == [
        "89",
        "007",
        "#8",
    ]
    (tmp_path / "a.csv").write_text("1.5,,2\n" * 500 + "1.5,7,2\n")
    with pytest.raises(InputError, match="line 501: has a value in column 2"):
        everything(open_rows(tmp_path / "a.csv"))


@pytest.mark.parametrize("first", ["", "90 3\n"])
def test_every_word_of_glove_and_fasttext_is_a_row(tmp_path, small_blocks, first):
    odd = ["the", ",", '"', "#", "%", "//", ";", "|", "[", "1,000", "\u00a0", ". . .", '"', "2"]
    words = [*odd, *(f"w{i}" for i in range(90 - len(odd)))]
    lines = (
        f"{word} {line} \n" for word, line in zip(words, text(X, " ").splitlines(), strict=True)
    )
    (tmp_path / "a.vec").write_text(first + "".join(lines))
    rows = open_rows(tmp_path / "a.vec", id_column="1")
    np.testing.assert_array_equal(everything(rows), X)
    assert rows.ids(0, 10).to_pylist() == words[:10]


@pytest.mark.parametrize("ending", [b"\n", b""])
def test_binary_word2vec_gives_its_words_packed_or_not(tmp_path, small_blocks, ending):
    x = X.copy()
    x[:, 0] = np.frombuffer(b" \n \n", "<f4")  # bytes like the separators
    word2vec(tmp_path / "a.bin", x, ending)
    (tmp_path / "a.bin.gz").write_bytes(gzip.compress((tmp_path / "a.bin").read_bytes()))
    for name in ("a.bin", "a.bin.gz"):
        rows = open_rows(tmp_path / name, id_column="word")
        np.testing.assert_array_equal(rows.read(30, 90), x[30:])
        assert rows.ids(88, 90).to_pylist() == ["w88", "w89"]


def test_a_zip_is_read_if_it_holds_one_table(tmp_path):
    zipped(tmp_path / "a.zip", as_lines(ROWS), "data/a.jsonl")
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("__MACOSX/data/._a.jsonl", "x")
        archive.writestr("README.txt", "1,2")
    np.testing.assert_array_equal(everything(open_rows(tmp_path / "a.zip")), X)
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("data/b.jsonl", as_lines(ROWS))
    with pytest.raises(InputError, match=r"of 2 files.*b\.jsonl"):
        open_rows(tmp_path / "a.zip")


@pytest.mark.parametrize("packing", [*filter(None, PACKERS), ".zip"])
def test_a_file_that_unpacks_to_far_too_much_is_refused(tmp_path, monkeypatch, packing):
    monkeypatch.setattr(streams, "UNCHECKED_BYTES", 10**5)
    path, content = tmp_path / f"a.csv{packing}", b"1" * 10**6
    zipped(path, content) if packing == ".zip" else path.write_bytes(PACKERS[packing](content))
    with pytest.raises(InputError, match="over 500 times its size"):
        open_rows(path)


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
def test_a_line_has_a_limit(tmp_path, small_blocks, monkeypatch, name):
    monkeypatch.setattr(blocks, "MAX_LINE_BYTES", 2000)
    (tmp_path / name).write_text("[1, 2]\n" * 3 + "[" + "1, " * 2000 + "1]\n")
    with pytest.raises(InputError, match="line 4: is longer than"):
        open_rows(tmp_path / name)
