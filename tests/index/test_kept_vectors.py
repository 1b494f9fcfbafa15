"""An index that keeps its vectors is evaluated without its inputs, and any other names them."""

import os

import numpy as np
import pytest

from re_dist import InputError, build_index, open_index, remove_from_index
from re_dist.engine import parts
from re_dist.index.evaluate import measure as evaluation
from re_dist.index.evaluate.kept import KeptRows
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.stored import read_index, rows_by_file
from re_dist.io.rows import Unreachable
from tests.index.kit import keyed, report, run, saved, unit, vectors
from tests.index.test_true_recall import HARD, NAMES, ROWS, costs, expected, measured


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(evaluation, "plot_recall", lambda *arguments: None)


def build(rows, factory, **options):
    build_index(rows, "index", factory=factory, preset="fast", steps=2, **options)


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
@pytest.mark.parametrize(
    ("kind", "factory", "options"),
    [
        ("bits", "IVF8,Flat", {}),
        ("copies", "IVF8_HNSW32,Flat", {"shards": 3}),
        ("offset", "IVF8,Flat", {"memory": "1kB"}),
        ("offset", "RR8,IVF8,PQ4x4fs,RFlat", {"shards": 2}),
        ("bits", "SQ4,RFlat", {}),
    ],
)
def test_recall_is_that_of_float64(kind, factory, options, metric):
    rows, queries = np.split(HARD[kind], [1000])
    build(rows, factory, metric=metric, **options)
    saved("q.npy", queries)
    if metric == "cosine":  # as the index keeps them
        rows = unit(rows.astype("f8")).astype("f4")
    true = costs(queries, rows, metric)
    words = "--queries q.npy" + " --nprobe 2" * ("IVF" in factory)
    recall = expected(true, open_index("index").search(queries, 10, nprobe=2).ids)
    assert measured(words) == recall
    of_truth = np.take_along_axis(true, np.load("scores/truth.npy"), axis=1)
    np.testing.assert_allclose(of_truth, np.sort(true)[:, :10], rtol=1e-12, atol=1e-15)
    saved("given.npy", np.argsort(true, axis=1)[:, :10])
    assert measured(f"{words} --truth given.npy") == recall


@pytest.mark.parametrize("factory", ["IVF8,Flat", "IVF8,SQ4,RFlat"])
@pytest.mark.parametrize("keys", [np.arange(1000) * 7, NAMES])
def test_a_file_that_is_replaced_every_day(keys, factory, tmp_path):
    rows, day = ROWS[:1000].copy(), tmp_path / "day.parquet"
    build(keyed(day, rows[:600], keys[:600]), factory, id_column="key", shards=2)
    rows[500:600] = vectors(100, seed=3)
    remove_from_index("index", keys[:50])
    keyed(day, rows[500:], keys[500:])
    build_index(day, "index", add_to="index", id_column="key", replace=True, target_recall=0.9)
    rows, places = rows[50:], {key: at for at, key in enumerate(keys[50:].tolist())}
    index, true = open_index("index"), costs(rows, rows, "l2") + np.diag(np.full(950, np.inf))

    def recall(nprobe):
        found = [[places.get(key, -1) for key in ids] for ids in index.search(rows, 11, nprobe).ids]
        others = [[at for at in each if at != own][:10] for own, each in enumerate(found)]
        return expected(true, np.array(others))

    assert recall(index.nprobe).expected["10@10"] >= 0.9
    assert measured("--nprobe 1") == recall(1)


@pytest.mark.parametrize("keys", [np.arange(1000) // 50, NAMES[np.arange(1000) // 50]])
def test_rows_that_share_an_id_are_told_apart(keys, tmp_path):
    file = keyed(tmp_path / "a.parquet", ROWS[:1000], keys)
    build(file, "IVF16,Flat", id_column="key", repeated_ids=True, shards=2)
    from_the_file = measured("--nprobe 1")
    file.unlink()
    assert measured("--nprobe 1") == pytest.approx(from_the_file) and from_the_file["10@10"] < 1


def test_workers_read_the_index_in_pieces(ray_address, monkeypatch):
    build(vectors(9000), "IVF64,Flat", shards=3)
    whole = measured("--nprobe 1")
    assert measured(f"--nprobe 1 --workers 2 --address {ray_address}") == whole
    monkeypatch.setattr(parts, "READ_BYTES", 1)
    assert measured("--nprobe 1") == whole


def test_a_worker_that_cannot_see_the_index_is_sent_its_rows():
    build(ROWS, "IVF4,Flat", shards=2)
    index = PinnedIndex(read_index("index"))
    rows = KeptRows(index, rows_by_file(index.report))
    with rows:
        sent = rows.shipped().portable(500, 600)
    os.rename("index", "elsewhere")
    assert (sent.read(510, 590) == ROWS[sent.ids(510, 590).to_numpy()]).all()
    with pytest.raises(Unreachable):
        rows.portable(500, 600).read(500, 600)
    with pytest.raises(InputError, match="is missing"):
        rows.shipped().portable(500, 600)


@pytest.mark.parametrize("factory", ["IVF4,SQ8", "IVF4,SQ4,Refine(SQ6)", "RR8,IVF4,Flat"])
def test_any_other_index_names_each_input_that_it_lacks(factory, capsys):
    build(saved("gone.npy", ROWS[:500]), factory)
    for rows in (saved("kept.npy", ROWS[500:600]), saved("day.npy", ROWS[600:700]), ROWS[700:701]):
        build_index(rows, "index", add_to="index")
    os.remove("gone.npy")
    saved("day.npy", ROWS[800:900])
    assert run("evaluate", "index") == 2 and report("index")["rows"] == 701
    said = capsys.readouterr().err.partition("error:")[2]
    for words in ("gone.npy", "day.npy: has changed", "1 of its rows came from memory", "--base"):
        assert words in said
    assert "kept.npy" not in said
