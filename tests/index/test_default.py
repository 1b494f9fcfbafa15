"""With no factory, an index is chosen and tuned for a recall, and edits keep it there."""

import shutil

import numpy as np
import pytest

from re_dist import InputError, build_index, open_index, remove_from_index
from re_dist.index.build import new
from re_dist.index.build.options import Wish, allowed, with_lists
from re_dist.index.model.factory import Factory
from re_dist.index.model.layers import Layers
from re_dist.index.write import files
from tests.index import kit

SCALES = 0.95 ** np.arange(64, dtype="f")
ROWS, QUERIES = np.split(np.random.default_rng(0).standard_normal((8600, 64), "f") * SCALES, [8000])
QUICK = {"preset": "fast", "steps": 2}


def fresh_recall(folder, rows=ROWS, k=10, queries=QUERIES, first=0):
    """By plain FAISS, with the stored settings."""
    found = kit.read(folder).search(queries, k)[1] - first
    costs = np.square(rows, dtype="f8").sum(axis=1) / 2 - queries.astype("f8") @ rows.T
    return (np.argpartition(costs, k)[:, :k, None] == found[:, None]).any(axis=2).mean()


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("default")
    build_index(ROWS, folder, threads=1, **QUICK)
    return folder


@pytest.fixture
def copy(built, tmp_path):
    return shutil.copytree(built, tmp_path / "index")


@pytest.mark.parametrize("d", [1, 7, 100, 1536, 20_000])
@pytest.mark.parametrize("n", [1, 255, 10**4, 10**9])
def test_every_option_can_be_trained_and_fits_or_stays_on_disk(n, d):
    for memory in (10**5, 2 * 10**9):
        wish = Wish(n, n, d, memory=memory)
        codes = allowed(wish)
        for code in codes[:: 1 + len(codes) // 12]:
            factory = with_lists(wish, code)[-1]
            assert Factory.parse(str(factory)) == factory
            assert wish.fits(code) or factory.can_stay_on_disk
            factory.check(n, d)


def test_the_default_reaches_its_target_on_fresh_queries_with_little_to_spare(built):
    made, layers = kit.report(built), Layers(kit.read(built))
    assert "x4fs" in made["factory"] and len(kit.index_bytes(built)) < ROWS.nbytes / 2
    assert (layers.settings.nprobe, layers.settings.k_factor) == (made["nprobe"], made["k_factor"])
    assert made["target"]["reached"] and 0.94 <= fresh_recall(built) < 0.985
    assert made["candidates"][0]["factory"] == made["factory"] and len(made["candidates"]) > 2
    tuning = made["tuning"]
    quicker = [
        p
        for p in tuning["results"] + tuning["other_settings"]
        if p["work"] < tuning["chosen"]["work"]
    ]
    assert quicker and all(p["recall"]["10@10"] < 0.95 + 2 * p["standard_error"] for p in quicker)


def test_the_threads_change_no_byte(built, tmp_path):
    build_index(ROWS, tmp_path, threads=3, **QUICK)
    assert kit.comparable(tmp_path) == kit.comparable(built)


def test_few_rows_are_kept_exactly_and_need_no_tuning(tmp_path):
    made = build_index(ROWS[:3000], tmp_path)
    assert made["factory"] == "IVF1,Flat" and "tuning" not in made["timings"]


@pytest.mark.slow
@pytest.mark.parametrize(("k", "target"), [(1, 0.9), (40, 0.99)])
def test_a_target_holds_at_its_own_depth(k, target, tmp_path):
    made = build_index(ROWS, tmp_path, k=k, target_recall=target, **QUICK)
    assert made["tuning"]["chosen"]["recall"][f"{k}@{k}"] >= target
    assert fresh_recall(tmp_path, k=k) >= target - 0.02


@pytest.mark.slow
def test_a_graph_is_tuned_with_the_lists_and_the_refinement(tmp_path):
    factory = "IVF128_HNSW32,PQ16x4fs,RFlat"
    made = build_index(ROWS, tmp_path, factory=factory, target_recall=0.9, **QUICK)
    settings = Layers(kit.read(tmp_path)).settings
    assert settings.as_json() == {name: made[name] for name in settings.as_json()}
    assert settings.k_factor > 4 and settings.ef_search != 64 and fresh_recall(tmp_path) >= 0.89


@pytest.mark.slow
def test_too_little_memory_warns_for_the_default_and_stops_a_stated_target(tmp_path):
    with pytest.raises(InputError, match=r"no index within 200 kB reaches .* raise `memory`"):
        build_index(ROWS, tmp_path / "index", memory=200_000, target_recall=0.95, **QUICK)
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match=r"short of the target of 0\.95; a new index with about"):
        made = build_index(ROWS, tmp_path / "index", memory=200_000, **QUICK)
    assert len(kit.index_bytes(tmp_path / "index")) <= 200_000 and not made["on_disk"]
    assert fresh_recall(tmp_path / "index") == pytest.approx(made["target"]["measured"], abs=0.03)
    memory = made["memory_for_target"]
    assert memory < ROWS.nbytes / 2
    assert build_index(ROWS, tmp_path / "more", memory=memory, **QUICK)["target"]["reached"]

    # Its rows came from memory, and it does not keep them.
    edited = build_index(ROWS[:900] + 0.5, tmp_path / "index", add_to=tmp_path / "index")
    assert "cannot be read again" in edited["target"]["not_measured"] and edited["rows"] == 8900


@pytest.mark.slow
def test_lists_on_disk_are_tuned_too_and_written_once(tmp_path, monkeypatch):
    written, write = [], files.write_sealed

    def counted(file, chunks):
        written.append(file.name)
        return write(file, chunks)

    monkeypatch.setattr(files, "write_sealed", counted)
    made = build_index(ROWS, tmp_path, memory=60_000, shards=2, **QUICK)
    assert made["on_disk"] and made["target"]["reached"]
    assert made["nprobe"] != round(Factory.parse(made["factory"]).lists ** 0.5)
    assert sorted(name for name in written if "ivfdata" in name) == [
        f"shard-0000{i}.ivfdata" for i in (0, 1)
    ]
    assert kit.recall(open_index(tmp_path).search(QUERIES).ids, QUERIES, ROWS) >= 0.94


def test_an_edit_tunes_again_only_once_enough_rows_have_changed(built, copy):
    before, made = kit.report(built), remove_from_index(copy, range(500))
    assert made["target"] == before["target"] | {"changed": 500} and "tuning" not in made
    made = remove_from_index(copy, range(500, 7000))
    assert (made["target"]["rows"], made["target"]["changed"]) == (1000, 0)
    assert fresh_recall(copy, ROWS[7000:], first=7000) >= 0.94


def test_an_add_of_other_rows_is_measured_and_says_that_it_falls_short(tmp_path):
    folder = tmp_path / "index"
    build_index(kit.saved(tmp_path / "rows.npy", ROWS), folder, **QUICK)
    other = np.random.default_rng(1).standard_normal((8600, 64), "f") * SCALES[::-1] / 2
    rows, queries = np.r_[ROWS, other[600:]], np.r_[QUERIES, other[:600]]
    with pytest.warns(UserWarning, match="short of the target"):
        made = build_index(other[600:], folder, add_to=folder)
    assert any("refinement error" in reason for reason in made["drift"]["retrain"])
    found = fresh_recall(folder, rows, queries=queries)
    noise = made["tuning"]["chosen"]["standard_error"]
    assert found == pytest.approx(made["target"]["measured"], abs=3 * noise)


def test_a_trained_index_is_tuned_by_its_first_add(tmp_path):
    assert build_index(ROWS, tmp_path, train_only=True, **QUICK)["target"]["measured"] is None
    assert build_index(ROWS, tmp_path, add_to=tmp_path)["target"]["reached"]
    assert fresh_recall(tmp_path) >= 0.94


@pytest.mark.slow
def test_the_default_is_evaluated_without_its_inputs_and_counts_its_rounding(copy, tmp_path):
    assert kit.report(copy)["factory"].endswith("Refine(SQ8)")
    lists = Factory.parse(kit.report(copy)["factory"]).lists
    words = "evaluate", copy, "--queries", kit.saved(tmp_path / "queries.npy", QUERIES)
    recalls = []
    for more in ([], ["--base", kit.saved(tmp_path / "rows.npy", ROWS)]):
        assert kit.run(*words, "--nprobe", lists, *more) == 0
        recalls.append(kit.report(copy / "evaluation")["results"][-1]["recall"]["10@10"])
    assert recalls[0] == pytest.approx(recalls[1], abs=0.006)


@pytest.mark.slow
def test_real_queries_decide_the_choice_and_an_edit_does_not_tune_without_them(tmp_path):
    unlike = np.random.default_rng(2).standard_normal((2000, 64), "f") / SCALES
    options = {"metric": "ip", "ids": np.arange(8000) // 2, "repeated_ids": True, **QUICK}
    made = build_index(ROWS, tmp_path, queries=unlike[:1600], **options)
    assert Factory.parse(made["factory"]).width(64) == 64  # rows as queries would drop half
    assert (made["target"]["reached"], made["target"]["rests_on"]) == (True, "queries")
    found = kit.read(tmp_path).search(unlike[1600:], 10)[1]
    true = kit.nearest(unlike[1600:], ROWS, "ip") // 2
    assert (true[:, :, None] == found[:, None]).any(axis=2).mean() >= 0.94
    edited = remove_from_index(tmp_path, range(1000))
    assert "real queries" in edited["target"]["not_measured"] and edited["nprobe"] == made["nprobe"]


@pytest.mark.parametrize("memory", [None, "300kB"])
def test_a_choice_that_misses_a_stated_target_gives_way_to_the_vectors_if_they_fit(
    memory, tmp_path, monkeypatch
):
    coarse = {"factory": "IVF16,PQ4x4fs", "reason": "planted", "candidates": None}
    monkeypatch.setattr(new, "choose", lambda *_: coarse)
    if memory:
        with pytest.raises(InputError, match="no nprobe reaches"):
            build_index(ROWS, tmp_path, target_recall=0.9, memory=memory, **QUICK)
        assert not list(tmp_path.iterdir())
        return
    report = build_index(ROWS, tmp_path, target_recall=0.9, **QUICK)
    assert report["factory"] == "IVF128,Flat" and "fell short" in report["reason"]
    assert fresh_recall(tmp_path) > 0.89
