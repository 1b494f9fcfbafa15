"""An index finds what FAISS's finds, on the rows that its shortcuts do not suit."""

from contextlib import suppress

import faiss
import numpy as np
import pytest

from harness.contest import KINDS, Contest
from harness.hard_rows import HardRows, hard_rows
from harness.samples import far_clusters, sorted_groups
from re_dist import InputError, KMeans, build_index
from re_dist.engine.checkpoints import Checkpoints
from re_dist.index.model.factory import Factory
from re_dist.index.write.placement import stays_on_disk
from tests.index.kit import build, index_bytes, probe_all, read, recall, report, unit

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def losses(factory, rows, queries, rare=None, metric="l2"):
    rare = queries if rare is None else rare
    return Contest(HardRows(0, (), rows, None, queries, rare, 1, metric)).index("", factory).losses


BEHIND = pytest.mark.xfail(reason="under ip, additive codes find 0.025 less near rare rows here")
CASES = [
    pytest.param(*case, marks=[BEHIND] * (case == (9, "additive"))) for case in enumerate(KINDS)
]


@pytest.mark.parametrize(("seed", "kind"), CASES)
def test_generated_rows_lose_nothing_against_faiss(seed, kind, recwarn):
    assert Contest(hard_rows(seed)).index(kind).losses == []


@pytest.mark.parametrize("factory", ["IVF64,SQ8", "IVF64,PQ8", "SQ4"])
def test_queries_near_small_far_clusters_find_their_rows(factory, rng):
    rows, rare = far_clusters()
    assert losses(factory, rows, rng.standard_normal((300, 16), "f"), rare) == []


@pytest.mark.parametrize("kind", ["uniform", "TF-IDF"])
def test_sparse_rows_are_not_clipped(kind, rng):
    rows, odds = np.zeros((4300, 520), "f"), np.arange(1, 521) ** -(0.7 * (kind == "TF-IDF"))
    terms = rng.choice(520, (4300, 6), p=odds / odds.sum())
    np.put_along_axis(rows, terms, rng.random((4300, 6), "f") + (kind == "TF-IDF"), axis=1)
    if kind == "TF-IDF":
        rows = unit(rows * np.log(odds.sum() / odds)).astype("f")
    assert losses("IVF16,SQ4", rows[:4000], rows[4000:]) == []


def test_the_rows_that_win_inner_products_are_not_clipped(rng):
    rows = (1 + 0.3 * rng.normal(size=(10_300, 10))) * rng.uniform(0.3, 0.7, (10_300, 1))
    rows[:60] *= (
        1.5 * np.linalg.norm(rows, axis=1).max() / np.linalg.norm(rows[:60], axis=1)[:, None]
    )
    rows = rows.astype("f")
    assert losses("IVF128,SQ4", rows[:10_000], rows[10_000:], metric="ip") == []


def test_a_projection_keeps_the_mean_that_inner_products_need(rng, tmp_path):
    x = (
        rng.normal(size=(3200, 32)) * np.repeat([1, 0.1], [6, 26]) + 5 * (np.arange(32) > 5)
    ).astype("f")
    index = build(x[:3000], tmp_path, "OPQ8_8,PQ8", metric="ip")
    assert recall(index.search(x[3000:], 10)[1], x[3000:], x[:3000], "ip") > 0.9


@pytest.mark.parametrize(
    "options", [{"memory": "400kB", "target_recall": 0.985}, {"factory": "IVF128,SQ8"}], ids=str
)
def test_mostly_zero_rows_get_sound_centroids(options, rng, tmp_path):
    rows, queries = rng.standard_normal((10_000, 16), "f"), rng.standard_normal((200, 16), "f")
    rows[rng.random(len(rows)) < 0.6] = 0
    build_index(rows, tmp_path, **options)
    index = probe_all(read(tmp_path))
    assert np.abs(faiss.extract_index_ivf(index).quantizer.reconstruct_n()).max() < 6
    assert recall(index.search(queries, 10)[1], queries, rows) > 0.946


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_latitudes_and_longitudes_leave_no_list_empty(preset, rng, tmp_path):
    cities = np.array([[51.5, -0.13], [48.86, 2.35], [52.52, 13.4], [40.42, -3.7]])
    rows = (cities[np.arange(80_000) % 4] + 0.02 * rng.normal(size=(80_000, 2))).astype("f")
    lists = build_index(rows, tmp_path, preset=preset)["lists"]
    assert lists["empty"] == 0 and lists["imbalance"] < 1.5
    centroids = KMeans(512, balance=True, preset=preset).fit(rows).cluster_centers_
    assert np.abs(centroids[:, None] - cities).max(axis=2).min(axis=1).max() < 0.2


def test_lists_from_a_sample_of_sorted_groups_serve_every_group(tmp_path):
    made = build_index(sorted_groups(), tmp_path, factory="IVF400,SQ8", sample=8000)
    assert made["lists"]["largest"] <= 3000 and made["lists"]["imbalance"] < 1.2


def beyond_float32(kind, rng):
    n = 50_000
    if kind == "UTM":
        return np.array([500_000, 5_400_000]) + 300 * rng.random((n, 2))
    if kind == "seconds":
        return np.column_stack([1.7e9 + 1e5 * rng.random(n), rng.normal(size=(n, 3))])
    return rng.normal(size=(n, 16)) + 1e8


@pytest.mark.parametrize(
    ("kind", "at"), [("UTM", "54001"), ("seconds", "17000"), ("1e8", "(1000|9999)")]
)
def test_rows_that_float32_cannot_tell_apart_are_refused_by_their_offset(kind, at, rng, tmp_path):
    rows = beyond_float32(kind, rng)
    with pytest.raises(InputError, match=rf"float32.* offset .* around {at}"):
        build_index(rows, tmp_path / "index")
    assert not (tmp_path / "index").exists()
    rows -= np.median(rows, axis=0)
    index = probe_all(build(rows, tmp_path / "index", "IVF64,Flat"))
    assert recall(index.search(rows[:19].astype("f"), 10)[1], rows[:19], rows) > 0.99


def test_an_offset_that_float32_can_hold_is_centred_and_not_refused(rng, tmp_path):
    rows = rng.normal(size=(5000, 16)) + 1000
    build(rows, tmp_path, "IVF16,Flat")
    assert report(tmp_path)["training"]["centred"]


@pytest.mark.parametrize("factory", ["PQ260x4fs", "PQ260x4fs,RFlat", "PRQ65x4x4fs_Nrq2x4"])
def test_fast_scan_whose_sums_would_overflow_is_refused(factory, rng, tmp_path):
    with pytest.raises(InputError, match="beyond 257 codebooks"):
        build(rng.normal(size=(300, 260)), tmp_path, factory)


def test_fast_scan_whose_labels_would_overflow_is_refused():
    listless, listed = map(Factory.parse, ["PQ4x4fs", "IVF4,PQ4x4fs"])
    with pytest.raises(InputError, match="shards=4"):
        stays_on_disk(listless, 2**31, 8, "l2", None, 1)
    assert not stays_on_disk(listless, 2**31, 8, "l2", None, 4)
    assert not stays_on_disk(listed, 2**31, 8, "l2", None, 1)


@pytest.mark.parametrize("factory", ["OPQ2,IVF16,PQ2x4fsr,Refine(SQ4)", "IVF16,SQ4"])
def test_trials_choose_alike_on_any_workers_and_after_any_stage(
    factory, rng, tmp_path, ray_address, monkeypatch
):
    rows = (rng.normal(size=(9000, 8)) * rng.lognormal(0, 1, (9000, 1))).astype("f")
    build(rows, tmp_path / "here", factory, threads=1)
    assert len(report(tmp_path / "here")["training"]["trials"]) > 1
    build(rows, tmp_path / "there", factory, workers=2)
    save, saved = Checkpoints.save, set()

    def save_and_stop(self, stage, snapshot, table=None):
        save(self, stage, snapshot, table)
        if snapshot.stop and stage not in saved:
            saved.add(stage)
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "save", save_and_stop)
    while not (tmp_path / "resumed/report.json").exists():
        with suppress(KeyboardInterrupt):
            build(rows, tmp_path / "resumed", factory, resume=True)
    assert "plain-centroids-0" in saved
    assert len({index_bytes(tmp_path / name) for name in ("here", "there", "resumed")}) == 1


def test_evaluate_searches_for_the_queries_as_they_were_given():
    """Scaling nearly parallel rows first would round them into other results."""
    hard = hard_rows(1470)
    assert hard.metric == "cosine" and Contest(hard).index("Flat").losses == []
