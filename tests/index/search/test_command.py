"""`re-dist search`."""

import io
import json
import shutil
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest

import re_dist
from re_dist.index.search import batch, request
from re_dist.index.search.searcher import Searcher
from tests.index import kit

ROWS = kit.vectors(2500)
SKUS = [f"{i:04d}" for i in range(len(ROWS))]


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    kit.keyed(folder / "rows.parquet", ROWS, SKUS)
    kit.build(folder / "rows.parquet", folder / "index", "IVF16,Flat", id_column="key", steps=0)
    return folder


@pytest.fixture(autouse=True)
def here(shop, monkeypatch):
    monkeypatch.chdir(shop)


def search(line, *more):
    return kit.run("search", *line.split(), *more)


def results(folder):
    return pq.read_table(sorted(folder.glob("*.parquet")))


def parts(folder):
    return {file.name: file.read_bytes() for file in folder.glob("*.parquet")}


def test_the_table_has_the_true_neighbours_and_marks_missing_ones(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(request, "_VALUES_AT_ONCE", 32)
    queries = kit.vectors(4, seed=1)
    queries[1] = np.nan
    (tmp_path / "only.csv").write_text("sku\r\n0007\r\n0100\r\nsold\r\n", "utf-16")
    words = "--queries", kit.saved(tmp_path / "q.npy", queries), "--ids", tmp_path / "only.csv"
    assert search("index -k 3 --skip-invalid", *words) == 0
    out, err = capsys.readouterr()
    expected = [["query", "rank", "id", "distance"]]
    for query in (0, 2, 3):
        found = sorted((np.square(ROWS[i] - queries[query]).sum(), SKUS[i]) for i in (7, 100))
        expected += [[str(query), str(r + 1), key, score] for r, (score, key) in enumerate(found)]
        expected.append([str(query), "3", "(none)", "-"])
    for line, cells in zip(out.splitlines(), expected, strict=True):
        *text, score = line.split()
        assert text == cells[:3]
        assert score == cells[3] or float(score) == pytest.approx(cells[3], rel=1e-5)
    assert "lower is nearer" in err


def test_the_table_keeps_ids_as_text(tmp_path, monkeypatch):
    keys = ["[b]1e5[/b]", "\x1b[2J", "two\nlines", " ", "Zoë 猫"]
    file = kit.keyed(tmp_path / "rows.parquet", ROWS[:5], keys)
    kit.build(file, tmp_path / "index", "IVF1,Flat", id_column="key", metric="cosine", steps=0)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(out := io.BytesIO(), "latin-1"))
    assert kit.run("search", tmp_path / "index", "--queries", file, "--id-column=key", "-k1") == 0
    head, *lines = out.getvalue().decode("latin-1").splitlines()
    shown = ["[b]1e5[/b]", r"'\x1b[2J'", r"'two\nlines'", "' '", r"Zoë \u732b"]
    assert head.endswith("similarity")
    assert [line.count(text) for line, text in zip(lines, shown, strict=True)] == [2] * 5


def test_a_table_needs_no_numba_and_ends_quietly_when_its_reader_does():
    script = """
import sys
from re_dist.cli.main import main
assert main("search index --queries rows.parquet -k 50 -q".split()) == 0
assert not {"ray", "numba"} & set(sys.modules)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        assert process.stdout.readline().startswith(b"query")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.slow
def test_parquet_holds_what_python_finds_and_the_index_is_opened_once(tmp_path, monkeypatch):
    scores, ids = re_dist.open_index("index").search(ROWS, 200, nprobe=1)
    opened, plain = [], Searcher.open
    monkeypatch.setattr(Searcher, "open", lambda folder: opened.append(folder) or plain(folder))
    line = "index --queries rows.parquet --id-column key -k 200 --nprobe 1 -o"
    assert search(line, tmp_path) == 0
    table, missing = results(tmp_path), np.isinf(scores).reshape(-1)
    assert (len(parts(tmp_path)), len(opened)) == (3, 1)
    assert table.column_names == ["query", "rank", "id", "score"]
    np.testing.assert_array_equal(table["query"], np.repeat(np.array(SKUS, object), 200))
    np.testing.assert_array_equal(table["rank"], np.tile(np.arange(1, 201), 2500))
    np.testing.assert_array_equal(table["id"], ids.reshape(-1))
    np.testing.assert_array_equal(table["score"].is_null(), missing)
    np.testing.assert_array_equal(table["score"].drop_null(), scores.reshape(-1)[~missing])
    report = kit.report(tmp_path)
    assert report["missing"] == missing.sum() > 0 and report["score"] == "distance"


def test_a_stopped_search_resumes_on_workers(tmp_path, monkeypatch, capsys, ray_address):
    np.save(tmp_path / "names.npy", np.arange(2500) * 3)
    (tmp_path / "only.txt").write_text("\n".join(SKUS[::2]))
    line = f"index --queries rows.parquet --query-ids {tmp_path}/names.npy -k 2"
    line += f" --ids {tmp_path}/only.txt -o"
    assert search(line, tmp_path / "whole") == 0
    nearest = results(tmp_path / "whole").to_pydict()
    assert nearest["query"][::4] == [*range(0, 7500, 6)] and nearest["id"][::4] == SKUS[::2]

    def stopping(self, rows, start, stop, plain=batch.SearchPart.__call__):
        if start:
            raise KeyboardInterrupt
        return plain(self, rows, start, stop)

    with monkeypatch.context() as patch:
        patch.setattr(batch.SearchPart, "__call__", stopping)
        assert search(line, tmp_path / "out") == 130
    assert search(line, tmp_path / "out", "--resume", "--nprobe", 1) == 2
    assert "nprobe was not given and is now 1" in capsys.readouterr().err
    assert search(line, tmp_path / "out", "--resume", "--workers", 2, "--threads", 1) == 0
    said = capsys.readouterr().err
    assert "searched part 3/3" in said and "part 1/3" not in said
    assert parts(tmp_path / "out") == parts(tmp_path / "whole")


def test_an_index_that_changes_is_not_mixed_into_the_results(tmp_path, monkeypatch, capsys):
    index, plain = shutil.copytree("index", tmp_path / "index"), Searcher.open

    def edited(folder):
        (kit.unsealed(index) / "report.json").write_text(
            json.dumps(kit.report(index) | {"nprobe": 5})
        )
        return plain(folder)

    monkeypatch.setattr(Searcher, "open", edited)
    assert kit.run("search", index, "--queries", "rows.parquet", "-o", tmp_path / "out") == 1
    assert "has changed during the search" in capsys.readouterr().err


@pytest.mark.parametrize(
    "line, cause",
    [
        ("index --queries narrow.npy", "narrow.npy, row 0: has 3 dimensions, and the index has 16"),
        ("index --queries nan.npy -o out", "nan.npy, row 1: holds a NaN"),
        (
            "index --queries nan.npy --workers 2",
            "--workers writes Parquet, so it needs --output DIR",
        ),
        ("index --queries nan.npy -k 0", "k must be a whole number"),
        ("index --queries nan.npy --ids absent.txt", "absent.txt: no such file"),
        ("index --queries nan.npy -o index --overwrite", "holds the index"),
        ("index/index.faiss --queries nan.npy", "give the folder"),
    ],
)
def test_bad_input_gets_one_line(line, cause, shop, capsys):
    np.save("narrow.npy", ROWS[:2, :3])
    np.save("nan.npy", ROWS[:2] * [[1], [np.nan]])
    assert search(line, "-q") == 2
    out, err = capsys.readouterr()
    assert cause in err and len(err.splitlines()) == 1 and not out and not (shop / "out").exists()
