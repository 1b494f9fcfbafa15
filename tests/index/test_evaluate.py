import shutil

import faiss
import numpy as np
import pytest

from harness import writers
from re_dist import build_index
from re_dist.core.sharded import BLOCK
from re_dist.engine import parts
from re_dist.index.evaluate import measure as evaluation
from re_dist.index.evaluate import truth
from re_dist.index.evaluate.recall import Truth
from tests.index.kit import build, contents, keyed, nearest, read, report, run, saved, vectors

ROWS, QUERIES = vectors(2000), vectors(40, seed=1)
TRUTH = nearest(QUERIES, ROWS, k=20).astype("i4")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    saved(folder / "queries.npy", QUERIES)
    build(saved(folder / "rows.npy", ROWS), folder / "index", "IVF64,SQ8")
    return folder


@pytest.fixture(autouse=True)
def no_plots(monkeypatch, request):
    if "plot" not in request.node.name:
        monkeypatch.setattr(evaluation, "plot_recall", lambda *arguments: None)


@pytest.fixture
def evaluate(home, tmp_path):
    def evaluate(*words, index=home / "index", queries=home / "queries.npy"):
        return run("evaluate", index, "--queries", queries, "-o", tmp_path / "scores", *words)

    return evaluate


def overlap(index, nprobe):
    faiss.extract_index_ivf(index).nprobe = nprobe
    found = index.search(QUERIES, 10)[1]
    return sum(len(set(a) & set(b[:10])) for a, b in zip(found, TRUTH, strict=True)) / found.size


def test_recalls_by_hand():
    truth = np.array([range(10), range(10)])
    found = np.array([[0, 1, 2, *[-1] * 7], [50, 0, 51, 9, *range(60, 66)]])
    assert Truth(truth).recalls([found])[0] == {"1@1": 0.5, "1@10": 1.0, "10@10": 0.25}
    assert Truth(truth[:, :1]).recalls([found])[0]["10@10"] is None


def test_the_table_json_and_plot_agree_with_faiss(home, evaluate, tmp_path, capsys):
    assert evaluate() == 0
    results, printed = report(tmp_path / "scores")["results"], capsys.readouterr().out
    assert [point["nprobe"] for point in results] == [1, 2, 4, 8, 16, 32, 64]
    for point in results:
        faiss.cvar.indexIVF_stats.reset()
        expected = overlap(read(home / "index"), point["nprobe"])
        assert point["recall"]["10@10"] == pytest.approx(expected) and f"{expected:.4f}" in printed
        assert point["scanned"] == faiss.cvar.indexIVF_stats.ndis / len(QUERIES)
    assert (tmp_path / "scores/recall.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["truth.ivecs", "truth.ibin", "set.hdf5"])
def test_ground_truth_is_read_from_each_format(name, home, evaluate, tmp_path):
    file, queries = tmp_path / name, home / "queries.npy"
    if name == "set.hdf5":
        with pytest.importorskip("h5py").File(queries := file, "w") as root:
            root["train"], root["test"], root["neighbors"] = ROWS, QUERIES, TRUTH
    else:
        (writers.vecs if name.endswith("vecs") else writers.big_ann)(file, TRUTH)
    assert evaluate("--truth", file, "--nprobe", "3", queries=queries) == 0
    (point,) = report(tmp_path / "scores")["results"]
    assert point["recall"]["10@10"] == pytest.approx(overlap(read(home / "index"), 3))


@pytest.mark.parametrize(
    ("metric", "offset", "workers"),
    [("l2", 0, 2), ("l2", 1e4, None), ("ip", 0, None), ("cosine", 0, None)],
)
def test_computed_truth_is_exact(metric, offset, workers, evaluate, tmp_path, monkeypatch, request):
    monkeypatch.setattr(truth, "PART_ROWS", 2 * BLOCK)
    monkeypatch.setattr(parts, "READ_BYTES", 1)
    rows, queries = vectors(2 * BLOCK + 3) + np.float32(offset), QUERIES + np.float32(offset)
    build(saved(tmp_path / "x.npy", rows), tmp_path / "index", "IVF1,Flat", metric=metric)
    where = []
    if workers:
        where = ["--workers", workers, "--address", request.getfixturevalue("ray_address")]
    assert (
        evaluate(*where, index=tmp_path / "index", queries=saved(tmp_path / "q.npy", queries)) == 0
    )
    assert (np.load(tmp_path / "scores/truth.npy") == nearest(queries, rows, metric)).all()


@pytest.mark.parametrize("keys", [None, np.arange(2000) * 7, [f"k{i}" for i in range(2000)]])
def test_truth_follows_ids_skipped_rows_and_adds(keys, evaluate, tmp_path):
    rows, index = ROWS.copy(), tmp_path / "index"
    rows[5] = np.nan
    options = {"id_column": None if keys is None else "key", "skip_invalid": True}
    options["row_numbers"] = keys is None
    keys = np.arange(2000) if keys is None else keys
    a = keyed(tmp_path / "a.parquet", rows[:900], keys[:900])
    b = keyed(tmp_path / "b.parquet", rows[900:], keys[900:])
    build(a, index, "IVF4,Flat", **options)
    build_index(b, index, add_to=index, **options)
    names = set(contents(index))
    for more in ([], ["--base", a, b, "--overwrite"]):
        assert evaluate("--target-recall", "0.5", *more, index=index) == 0
        assert report(tmp_path / "scores")["results"][-1]["recall"]["10@10"] == 1
    assert set(contents(index)) == names and report(index)["nprobe"] == 1


def test_the_smallest_nprobe_that_reaches_the_target_is_stored(home, evaluate, tmp_path):
    index = shutil.copytree(home / "index", tmp_path / "index")
    least = next(n for n in range(1, 65) if overlap(read(index), n) >= 0.95)
    assert least not in (1, 8)
    assert evaluate("--target-recall", "0.95", "--nprobe", "1", index=index) == 0
    assert read(index).nprobe == report(index)["nprobe"] == least
    before, after = (
        np.frombuffer(contents(f)["index.faiss"], "u1") for f in (home / "index", index)
    )
    assert (before != after).sum() == 1


def test_a_target_out_of_reach_changes_nothing(home, evaluate, tmp_path, capsys):
    index = tmp_path / "index"
    build(home / "rows.npy", index, "IVF4,PQ2x4fs")
    before = contents(index)
    assert evaluate("--target-recall", "0.99", index=index) == 2
    assert "no nprobe reaches" in capsys.readouterr().err and contents(index) == before


@pytest.mark.slow
def test_an_index_with_no_lists_has_one_line_and_a_plot(home, tmp_path):
    build(home / "rows.npy", tmp_path, "PQ8,RFlat")
    assert run("evaluate", tmp_path, "--queries", home / "queries.npy") == 0
    (point,) = report(tmp_path / "evaluation")["results"]
    assert (point["nprobe"], point["scanned"], point["recall"]["1@1"]) == (None, 2000, 1)


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("--truth", TRUTH[:5], "neighbours of 5 queries, and there are 40"),
        ("--truth", TRUTH + 2000, "which is not in the index"),
        ("--queries", QUERIES[:, :3], "has 3 dimensions, and the index has 16"),
        ("--queries", QUERIES * np.nan, "row 0: holds a NaN"),
        ("--base", ROWS[:9], "the index was given 2,000"),
        ("--nprobe", "65", "from 1 to 64"),
        ("--target-recall", "95", "at most 1"),
    ],
)
def test_what_would_give_a_false_recall_is_refused(
    flag, value, message, evaluate, tmp_path, capsys
):
    assert (
        evaluate(flag, value if isinstance(value, str) else saved(tmp_path / "x.npy", value)) == 2
    )
    assert message in capsys.readouterr().err and not (tmp_path / "scores").exists()


def test_changed_input_is_not_taken_for_the_indexed_rows(evaluate, tmp_path, capsys):
    build(saved(tmp_path / "x.npy", ROWS), tmp_path / "index", "IVF4,SQ8")
    saved(tmp_path / "x.npy", ROWS[::-1])
    assert evaluate(index=tmp_path / "index") == 2
    assert "has changed since it was indexed" in capsys.readouterr().err
