"""`open_index`, against FAISS on the same file and against a full search."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import re_dist
from re_dist.errors import InputError
from re_dist.index.search import names, nearest, opened
from tests.index import kit

ROWS, QUERIES = kit.vectors(400), kit.vectors(25, seed=1)
SKUS = np.array([f"{i:03d}" for i in range(len(ROWS))], object)
NUMBERS = (np.arange(len(ROWS)) - 7) * 10**12 + 3
RELEASED = Path(__file__).parents[2] / "stored/version-1/finished"
ALL = 10**6


def build(folder, factory, keys=None, rows=ROWS, **options):
    data = rows if keys is None else pd.DataFrame({"key": keys, "vector": list(rows)})
    column = None if keys is None else "key"
    re_dist.build_index(
        data, folder, factory=factory, id_column=column, preset="fast", steps=0, **options
    )
    return re_dist.open_index(folder)


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    build(folder, "IVF16,Flat", SKUS)
    return folder


@pytest.mark.parametrize(
    "factory, keys, options",
    [
        ("IVF8,Flat", NUMBERS, {"memory": "5kB"}),
        ("IVF8_HNSW32,SQ8", SKUS, {"metric": "cosine"}),
        ("SQ4", NUMBERS, {"metric": "ip"}),
        ("PQ4", None, {}),
        ("OPQ4,PQ4,RFlat", NUMBERS, {"metric": "cosine"}),
        ("PQ4x4fs", NUMBERS, {}),
        ("IVF8,PQ4x4fs", NUMBERS, {"metric": "ip"}),
        ("IVF8,PQ4x4fsr,Refine(SQ8)", NUMBERS, {"rows": ROWS + 5000}),
        ("RR,IVF8,RaBitQ3", SKUS, {}),
        ("HR,RaBitQfs", SKUS, {}),
        ("RR,IVF8,RaBitQfs2", None, {"metric": "ip"}),
        ("RQ2x4_Nqint8", SKUS, {}),
        ("RQ4x4fs", None, {"metric": "ip"}),
        ("RQ4x4fs_Nrq2x4,RFlat", NUMBERS, {}),
        ("RR,IVF8,RQ4x4fs,RFlat", None, {"metric": "cosine"}),
        ("IVF8,RQ4x4fsr_Nrq2x4", NUMBERS, {}),
        ("IVF8,PRQ2x2x4_Nfloat", NUMBERS, {"memory": "5kB"}),
        ("RR,IVF8,RQ2x4,RFlat", NUMBERS, {"metric": "cosine"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_kind_answers_as_faiss_does_and_can_be_limited(tmp_path, factory, keys, options):
    index = build(tmp_path, factory, keys, **options)
    plain, queries = kit.read(tmp_path), QUERIES + 5000 * ("rows" in options)
    own = np.arange(len(ROWS)) if keys is None else keys

    def by_faiss(k):
        scores, found = plain.search(queries, k)
        return scores, SKUS[found] if keys is SKUS else found

    for ours, theirs in zip(index.search(queries, 5), by_faiss(5), strict=True):
        np.testing.assert_array_equal(ours, theirs)

    kit.probe_all(plain)
    every = [dict(zip(*pair[::-1], strict=True)) for pair in zip(*by_faiss(400), strict=True)]
    sign = 1 if index.score == "distance" else -1
    # Fast scan rounds its tables, and RaBitQ with several bits prunes by an estimate.
    slack = 0.02 if "fs" in factory or "RaBitQ" in factory else 1e-5
    for wanted, k in ((own[::9], 45), (own[::9], 12), (own[5:6], 1), (own[390:], 30)):
        scores, found = index.search(queries, k, ids=wanted)
        held = min(k, len(wanted))
        assert (found[:, held:] == (None if keys is SKUS else -1)).all()
        assert (scores[:, held:] == sign * np.inf).all()
        for row, ids, known in zip(scores[:, :held], found[:, :held], every, strict=True):
            assert len(set(ids) & set(wanted)) == held
            best = sign * np.sort([sign * known[key] for key in wanted])[:held]
            near = slack * np.abs(list(known.values())).max()
            np.testing.assert_allclose(row, [known[key] for key in ids], atol=near)
            np.testing.assert_allclose(row, best, atol=near)
    for nothing in ([], [10**9]):
        assert np.isinf(index.search(queries, 3, ids=nothing).scores).all()


@pytest.mark.parametrize("name", ["flat", "string-ids", "fast-scan", "sq8", "cosine", "on-disk"])
def test_indexes_of_the_first_release(name):
    index, plain = re_dist.open_index(RELEASED / name), kit.read(RELEASED / name)
    queries = kit.vectors(5, index.dimension)
    scores, found = plain.search(queries, 3)
    if name == "string-ids":
        found = pq.read_table(RELEASED / name / "ids.parquet")["id"].to_numpy()[found]
    np.testing.assert_array_equal(index.search(queries, 3).scores, scores)
    np.testing.assert_array_equal(index.search(queries, 3).ids, found)
    assert index.search(queries, 1, ids=[found[0, 2]]).ids.tolist() == [[found[0, 2]]] * 5


def test_all_lists_give_the_true_neighbours_with_their_strings(shop):
    index = re_dist.open_index(shop)
    scores, found = index.search(QUERIES, 10, nprobe=ALL)
    truth = kit.nearest(QUERIES, ROWS)
    assert found.tolist() == SKUS[truth].tolist()
    np.testing.assert_allclose(scores, np.square(ROWS[truth] - QUERIES[:, None]).sum(2), rtol=1e-5)
    assert (index.score, index.nprobe, len(index)) == ("distance", 4, 400)
    assert "lower is nearer" in repr(index)


@pytest.mark.parametrize(
    "factory, keys, options",
    [
        ("IVF8,Flat", SKUS, {"memory": "5kB"}),
        ("IVF8,Flat", NUMBERS, {"metric": "cosine"}),
        ("PQ4x4fs,RFlat", SKUS, {"metric": "ip"}),
    ],
    ids=["on disk", "cosine", "no lists"],
)
def test_shards_answer_as_one_index_and_a_reader_outlasts_an_edit(tmp_path, factory, keys, options):
    index, metric = build(tmp_path, factory, keys, shards=3, **options), options.get("metric", "l2")
    assert len(index.report["shards"]) == 3
    re_dist.remove_from_index(tmp_path, keys[:200])
    edited, every = re_dist.open_index(tmp_path), np.arange(400)
    cases = [(index, None, every), (index, keys[::3], every[::3]), (edited, None, every[200:])]
    for opened_index, wanted, held in [*cases, (edited, keys[::3], every[201::3])]:
        found = opened_index.search(QUERIES, 150, nprobe=ALL, ids=wanted).ids[:, :10]
        assert found.tolist() == keys[held][kit.nearest(QUERIES, ROWS[held], metric)].tolist()


@pytest.mark.slow
def test_ids_from_a_file_of_their_own_come_back(tmp_path):
    rows = kit.saved(tmp_path / "rows.npy", np.where(np.arange(400)[:, None] == 3, np.nan, ROWS))
    (tmp_path / "ids.csv").write_text("\r\n".join(["sku", *SKUS]), "utf-8-sig")
    words = "--factory", "IVF4,Flat", "--skip-invalid", "--target-recall", 0.5, *kit.QUICK
    assert kit.run("index", rows, "--ids", tmp_path / "ids.csv", *words, "-o", tmp_path / "a") == 0
    options = {"ids": NUMBERS.tolist(), "skip_invalid": True, "target_recall": 0.5}
    kit.build(rows, tmp_path / "b", "IVF4,Flat", **options)
    for name, keys in (("a", SKUS), ("b", NUMBERS)):
        found = re_dist.open_index(tmp_path / name).search(ROWS[4:], 1).ids
        assert found[:, 0].tolist() == keys[4:].tolist()


def test_a_limit_widens_the_search_unless_nprobe_is_given(shop):
    index, some = re_dist.open_index(shop), np.arange(0, 400, 40)
    truth = SKUS[some][kit.nearest(QUERIES, ROWS[some])]
    assert index.search(QUERIES, ids=SKUS[some]).ids.tolist() == truth.tolist()
    assert None in index.search(QUERIES, nprobe=4, ids=SKUS[some]).ids


def test_a_limit_of_many_far_rows_is_still_filled(tmp_path):
    index = build(tmp_path, "IVF16,Flat")
    order = kit.nearest(QUERIES[:1], ROWS, k=400)[0]
    assert index.search(QUERIES[0], 1, ids=order[-130:]).ids[0, 0] in order[-130:]
    far = order[-10:]
    found = index.search(QUERIES[0], ids=[*far, *range(1000, 2000)]).ids
    assert found.tolist() == [far.tolist()]


def test_missing_neighbours_are_marked(shop, tmp_path):
    scores, found = re_dist.open_index(shop).search(QUERIES, 200, nprobe=1)
    assert (np.isposinf(scores) == (found == None)).all() and found[0, -1] is None  # noqa: E711
    empty = build(tmp_path, "IVF4,SQ8", train_only=True, metric="ip")
    for options in ({}, {"ids": ["a"]}):
        scores, found = empty.search(QUERIES, 2, **options)
        assert np.isneginf(scores).all() and (found == -1).all() and empty.score == "similarity"


def test_queries_come_in_any_form(shop, tmp_path, monkeypatch):
    index = re_dist.open_index(shop)
    expected = index.search(QUERIES, 3).ids.tolist()
    monkeypatch.setattr(opened, "_QUERY_VALUES", 16 * 11)
    monkeypatch.setattr(nearest, "_VALUES_AT_ONCE", 4 * 5)
    np.savetxt(tmp_path / "q.csv", QUERIES, delimiter=",")
    with h5py.File(tmp_path / "set.h5", "w") as both, h5py.File(tmp_path / "q.h5", "w") as alone:
        both.update(train=ROWS, test=QUERIES, neighbors=np.ones((25, 3), int))
        alone["vectors"] = QUERIES
    kit.keyed(tmp_path / "q.parquet", QUERIES, SKUS[:25])
    frame = pd.DataFrame({"vector": list(QUERIES)})
    held = [QUERIES.tolist(), np.asfortranarray(QUERIES, "f8"), frame, frame["vector"]]
    for queries in [*tmp_path.iterdir(), *held, pa.Table.from_pandas(frame)]:
        assert index.search(queries, np.int32(3)).ids.tolist() == expected
    for one in (QUERIES[0], QUERIES[0].tolist(), pd.Series(QUERIES[0])):
        assert index.search(one, 3).ids.tolist() == expected[:1]
    assert [part.shape for part in index.search(QUERIES[:0], 3)] == [(0, 3), (0, 3)]


def test_bad_queries_and_settings_are_named(tmp_path):
    index = build(tmp_path, "IVF4,Flat", metric="cosine")
    for value, cause in ((np.nan, "holds a NaN"), (0, "is zero"), (1e30, "holds a value beyond")):
        with pytest.raises(InputError, match=f"row 25: {cause}"):
            index.search(np.vstack([QUERIES, np.full(16, value)]))
    with pytest.raises(InputError, match="has 15 dimensions, and the index has 16"):
        index.search(QUERIES[:, 1:])
    for settings in ({"k": 0}, {"k": 2.5}, {"nprobe": 0}):
        with pytest.raises(InputError, match=f"{next(iter(settings))} must be a whole number"):
            index.search(QUERIES, **settings)
    tiny = index.search(QUERIES.astype("f8") * 1e-60, nprobe=ALL)
    np.testing.assert_allclose(tiny.scores, index.search(QUERIES, nprobe=ALL).scores, atol=1e-5)


def test_threads_keep_their_own_settings(shop):
    index, queries = re_dist.open_index(shop), kit.vectors(300, seed=2)
    asked = [{"nprobe": 1}, {"nprobe": 16}, {}, {"ids": SKUS[::3]}]
    alone = [re_dist.open_index(shop).search(queries, 30, **each).ids.tolist() for each in asked]
    assert alone[0] != alone[2] != alone[1]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda each: index.search(queries, 30, **each).ids.tolist(), asked * 8)
    assert list(found) == alone * 8


def test_strings_are_found_across_row_groups_with_or_without_room(monkeypatch):
    sink, strings = pa.BufferOutputStream(), [None if i % 7 == 3 else f"s{i}" for i in range(999)]
    pq.write_table(pa.table({"id": strings}), sink, row_group_size=3)
    content, numbers = sink.getvalue(), np.random.default_rng(0).integers(-1, 999, 5000)
    monkeypatch.setattr(names, "PIECE", 2)
    for room in (0, 1 << 20):
        monkeypatch.setattr(names, "CACHED_BYTES", room)
        table = names.Names(content, 999, "ids.parquet")
        # They are made in bulk, then one by one, and then all kept.
        for some in (numbers[:600], numbers[:20], np.array([-1, 3]), numbers, numbers[:0]):
            assert table.objects(some).tolist() == [[*strings, None][i] for i in some]
        for _ in range(2):  # by a scan, and then by a dictionary
            assert sorted(table.numbers(pa.array(["s998", "s3", "x", "s0"]))) == [0, 998]


def test_a_damaged_id_map_is_named(shop, tmp_path):
    folder = kit.unsealed(shutil.copytree(shop, tmp_path / "copy"))
    data = (folder / "ids.parquet").read_bytes()
    at = pq.read_metadata(folder / "ids.parquet").row_group(0).column(1).data_page_offset - 50
    for damaged in (data[:-9] + bytes(9), data[:at] + b"\xff" * 9 + data[at + 9 :]):
        (folder / "ids.parquet").write_bytes(damaged)
        with pytest.raises(InputError, match=r"ids\.parquet: is damaged"):
            re_dist.open_index(folder).search(QUERIES)


def test_searching_imports_neither_ray_nor_numba(shop, tmp_path):
    script = """
import sys, re_dist
from re_dist.cli.main import main
assert re_dist.open_index(sys.argv[1]).search(sys.argv[2], 1, ids=["007"]).ids[0, 0] == "007"
assert not {"ray", "numba", "sklearn"} & set(sys.modules)
"""
    queries = kit.saved(tmp_path / "q.npy", QUERIES)
    subprocess.run([sys.executable, "-c", script, shop, queries], check=True)
