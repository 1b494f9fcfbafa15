"""The recalls of `evaluate` are those of NumPy in float64, where a tie counts as found."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness.servers import s3_server
from re_dist import build_index, open_index, remove_from_index
from re_dist.index.evaluate import measure as evaluation
from re_dist.io.storage import Location
from tests.index.kit import build, keyed, report, run, saved, unit, vectors

RNG = np.random.default_rng(0)
ROWS, NAMES = vectors(1040), np.array([f"k{i}" for i in range(1000)])
BITS = (RNG.random((1040, 24)) < 0.5).astype("f4")
HARD = {
    "bits": BITS,
    "copies": ROWS[RNG.integers(30, size=1040)],
    "offset": ROWS + np.float32(1e4),
    "far groups": ROWS + np.float32(3e4) * (np.arange(1040) % 2)[:, None].astype("f4"),
}


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(evaluation, "plot_recall", lambda *arguments: None)


def costs(queries, rows, metric):
    queries, rows = queries.astype("f8"), rows.astype("f8")
    if metric == "ip":
        return -queries @ rows.T
    if metric == "cosine":
        queries, rows = unit(queries), unit(rows)
    return np.square(queries[:, None] - rows).sum(axis=2)


def expected(all_costs, found):
    best = np.sort(all_costs, axis=1)[:, :10]
    best += 1e-13 * np.abs(best) + 1e-15
    own = np.where(found < 0, np.inf, np.take_along_axis(all_costs, found, axis=1))
    return pytest.approx(
        {
            "1@1": np.mean(own[:, 0] <= best[:, 0]),
            "1@10": np.mean(own.min(axis=1) <= best[:, 0]),
            "10@10": np.mean(own <= best[:, 9:]),
        }
    )


def measured(words, index="index"):
    assert run("evaluate", index, *words.split(), "-o", "scores", "--overwrite") == 0
    return report("scores")["results"][0]["recall"]


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
@pytest.mark.parametrize("kind", HARD)
def test_recall_is_that_of_float64(kind, metric, tmp_path):
    rows, queries = np.split(HARD[kind], [1000])
    build(saved("rows.npy", rows), tmp_path / "index", "IVF8,SQ8", metric=metric)
    saved("q.npy", queries)
    true, index = costs(queries, rows, metric), open_index("index")
    recall = expected(true, index.search(queries, 10, nprobe=2).ids)
    assert measured("--queries q.npy --nprobe 2") == recall
    of_truth = np.take_along_axis(true, np.load("scores/truth.npy"), axis=1)
    np.testing.assert_allclose(of_truth, np.sort(true)[:, :10], rtol=1e-12, atol=1e-15)
    saved("given.npy", np.argsort(true, axis=1)[:, :10])
    assert measured("--queries q.npy --nprobe 2 --truth given.npy") == recall


@pytest.mark.parametrize("kind", ["bits", "copies"])
def test_rows_that_are_held_back_count_ties_and_not_themselves(kind, tmp_path):
    rows = HARD[kind][:400]
    build(saved("rows.npy", rows), tmp_path / "index", "IVF8,SQ4")
    found = open_index("index").search(rows, 11, nprobe=1).ids
    others = np.array([[n for n in each if n != own][:10] for own, each in enumerate(found)])
    true = costs(rows, rows, "l2") + np.diag(np.full(400, np.inf))
    assert measured("--nprobe 1") == expected(true, others)


def test_workers_give_the_same_recall(halves, tmp_path, ray_address):
    options = {"ids": saved("ids.npy", np.arange(600) // 9), "repeated_ids": True}
    build("a.parquet", tmp_path / "chunks", "IVF8,SQ8", memory="1kB", **options)
    for index, words in (("index", "--base b.parquet a.parquet"), ("chunks", "")):
        on_ray = measured(f"{words} --nprobe 2 --workers 2 --address {ray_address}", index)
        assert on_ray == measured(f"{words} --nprobe 2", index)


def test_an_exact_index_of_tied_rows_reaches_any_target(tmp_path):
    build(BITS, tmp_path / "index", "IVF8,Flat", target_recall=1)
    assert report(tmp_path / "index/evaluation")["results"][-1]["recall"]["10@10"] == 1


@pytest.mark.parametrize(("factory", "shards"), [("IVF16,Flat", None), ("IVF16,PQ4x4fs,RFlat", 2)])
def test_rows_that_share_an_id_are_told_apart(factory, shards, tmp_path):
    rows = ROWS[np.argsort(ROWS[:1000, 0])]  # so that an id's rows are alike
    documents, results = np.arange(1000) // 50, []
    for ids in (documents, NAMES[documents], NAMES):
        options = {"factory": factory, "shards": shards, "preset": "fast", "steps": 2}
        first = keyed(tmp_path / "a.parquet", rows[:700], ids[:700])
        second = keyed(tmp_path / "b.parquet", rows[700:], ids[700:])
        build_index(first, "index", id_column="key", repeated_ids=True, overwrite=True, **options)
        build_index(second, "index", id_column="key", add_to="index", target_recall=0.95)
        results.append([p["recall"] for p in report(tmp_path / "index/evaluation")["results"]])
    assert results[0] == results[1] == results[2]


@pytest.fixture
def halves(tmp_path):
    """Tied rows with string ids, in two files, and an index of them in each order."""
    a = keyed(tmp_path / "a.parquet", BITS[:600], NAMES[:600])
    b = keyed(tmp_path / "b.parquet", BITS[600:1000], NAMES[600:])
    saved("q.npy", BITS[1000:])
    build([a, b], tmp_path / "index", "IVF8,Flat", id_column="key")
    build([b, a], tmp_path / "other", "IVF8,Flat", id_column="key")


def test_base_is_matched_by_string_ids(halves, tmp_path, capsys):
    remove_from_index("index", NAMES[::7])
    order = np.random.default_rng(0).permutation(1000)
    keyed(tmp_path / "mixed.parquet", BITS[order], NAMES[order])
    for queries in ("--nprobe 2 --queries q.npy", "--nprobe 2"):
        recall = measured(queries)
        for base in ("b.parquet a.parquet", "mixed.parquet"):
            assert measured(f"{queries} --base {base}") == pytest.approx(recall)
    assert run("evaluate", "index", "--base", "a.parquet") == 2
    assert "has the ids of 514 of the index's 857 rows" in capsys.readouterr().err


def test_moved_files_are_numbered_in_the_order_of_the_build(tmp_path):
    files = [saved("a.npy", ROWS[:600]), saved("b.npy", ROWS[600:])]
    build(files, tmp_path / "index", "IVF1,Flat")
    assert measured("--base b.npy a.npy")["10@10"] == 1


def test_truth_from_another_build_is_matched_by_string_ids_or_refused(halves, capsys):
    words = "--nprobe 2 --queries q.npy"
    assert run("evaluate", "other", *words.split()) == 0
    recall = measured(words)
    for name in ("truth.npy", "truth.parquet"):
        assert measured(f"{words} --truth other/evaluation/{name}") == recall
    named = NAMES[np.argsort(costs(BITS[1000:], BITS[:1000], "l2"))[:, :50]]
    pq.write_table(pa.table({"neighbours": named.tolist()}), "named.parquet")
    assert measured(f"{words} --truth named.parquet --base b.parquet a.parquet") == recall
    shutil.copy("other/evaluation/truth.npy", "numbers.npy")
    assert run("evaluate", "index", *words.split(), "--truth", "numbers.npy") == 2
    assert "for rows that were numbered otherwise" in capsys.readouterr().err


def test_truth_without_the_rows_is_compared_by_ids(tmp_path, capsys):
    build(ROWS[:1000], tmp_path / "index", "RR,IVF1,Flat")
    saved("given.npy", np.argsort(costs(ROWS[1000:], ROWS[:1000], "l2"))[:, :10])
    saved("q.npy", ROWS[1000:])
    assert measured("--queries q.npy --truth given.npy")["10@10"] == 1
    assert "only ids were compared" in capsys.readouterr().out


def test_the_input_is_read_again_from_the_server_that_its_url_named(tmp_path, monkeypatch):
    with s3_server() as server:
        bucket, names = server.bucket(), ("rows.npy", "ids.npy")
        for name, array in zip(names, (ROWS[:50], np.arange(50) + 9), strict=True):
            Location.parse(saved(name, array)).copy_to(Location.parse(f"{bucket}/{name}"))
        endpoint = dict(Location.parse(bucket).options)["endpoint_override"]
        for variable in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):  # a store without the bucket
            monkeypatch.setenv(variable, f"{endpoint}/elsewhere")
        rows, ids = (f"{bucket}/{name}?endpoint_override={endpoint}" for name in names)
        build(rows, tmp_path / "index", "IVF1,Flat", ids=ids)
        assert measured("")["10@10"] == 1
