"""A new transform and a new coarse quantiser need no edit to the package."""

from dataclasses import dataclass, replace

import faiss
import numpy as np
import pytest

from re_dist import InputError, build_index, lance_arguments, open_index, remove_from_index
from re_dist.engine.job import Job
from re_dist.engine.pool import LocalPool
from re_dist.index.build.training import train_index
from re_dist.index.model.codecs.weighting import choice
from re_dist.index.model.factory import Factory
from re_dist.index.model.layers import Layers
from re_dist.index.model.queries import QuerySource
from re_dist.io.inputs import open_rows
from re_dist.quantisers.settings import Settings
from tests.extension import toy_coarse, toy_transform
from tests.index.kit import (
    build,
    index_bytes,
    keyed,
    nearest,
    probe_all,
    read,
    recall,
    report,
    run,
    saved,
    vectors,
)

SIZES = np.geomspace(1, 4, 8, dtype="f")
ROWS, QUERIES = vectors(5000, 8) * SIZES, vectors(100, 8, seed=1) * SIZES
EXACT = [("Scale,IVF8,Flat", "ip"), ("Steps2x2,Flat", "l2"), ("Scale,RR,Steps2x2,Flat", "cosine")]
CODED = [("Scale,OPQ4,IVF8,PQ4", "ip"), ("OPQ4,Steps2x2,PQ4x4fsr,RFlat", "l2")]


@pytest.mark.parametrize(("factory", "metric"), [*EXACT[:2], *CODED])
def test_ray_and_an_add_give_the_bytes_of_one_build(factory, metric, tmp_path, ray_address):
    from ray import cloudpickle

    for module in (toy_coarse, toy_transform):  # workers cannot import the tests
        cloudpickle.register_pickle_by_value(module)
    whole = probe_all(build(ROWS, tmp_path / "whole", factory, metric=metric, workers=2))
    build(ROWS[:4096], tmp_path / "grown", factory, metric=metric, train=ROWS)
    build_index(ROWS[4096:], tmp_path / "grown", add_to=tmp_path / "grown")
    assert index_bytes(tmp_path / "grown") == index_bytes(tmp_path / "whole")
    assert report(tmp_path / "grown")["factory"] == factory
    assert recall(whole.search(QUERIES, 10)[1], QUERIES, ROWS, metric) > 0.7


@pytest.mark.parametrize(("factory", "metric"), EXACT)
def test_edits_leave_the_right_rows_to_search_and_evaluate(factory, metric, tmp_path):
    folder, rows, ids = tmp_path / "index", ROWS.copy(), np.arange(5000)
    edit = {"add_to": folder, "id_column": "key"}
    first = keyed(tmp_path / "first.parquet", rows[:4000], ids[:4000])
    build(first, folder, factory, metric=metric, id_column="key")
    build_index(keyed(tmp_path / "more.parquet", rows[4000:], ids[4000:]), folder, **edit)
    rows[:500] = vectors(500, 8, seed=2) * SIZES
    new = keyed(tmp_path / "new.parquet", rows[:500], ids[:500])
    build_index(new, folder, replace=True, **edit)
    remove_from_index(folder, ids[4500:])

    truth = nearest(QUERIES, rows[:4500], metric)
    found = open_index(folder).search(QUERIES, 10, nprobe=16)[1]
    assert (found == truth).mean() > 0.99
    lengths = np.linalg.norm(rows[:4500], axis=1, keepdims=True) if metric == "cosine" else 1
    np.testing.assert_allclose(
        open_index(folder).vectors(ids[:4500]), rows[:4500] / lengths, atol=1e-4
    )
    files = saved(tmp_path / "queries.npy", QUERIES), saved(tmp_path / "truth.npy", truth)
    words = "--queries", files[0], "--truth", files[1], "--target-recall", 0.95
    assert run("evaluate", folder, *words) == 0
    assert recall(read(folder).search(QUERIES, 10)[1], QUERIES, rows[:4500], metric) >= 0.95


def test_rows_are_stored_scaled_and_scores_are_true_inner_products(tmp_path):
    index = probe_all(build(ROWS, tmp_path, "Scale,IVF8,Flat", metric="ip"))
    scores, found = index.search(QUERIES, 1)
    np.testing.assert_allclose(scores[:, 0], (QUERIES * ROWS[found[:, 0]]).sum(axis=1), rtol=1e-4)
    stored = faiss.extract_index_ivf(index).reconstruct_n(0, 1)[0]
    np.testing.assert_allclose(stored / ROWS[0], np.sqrt(np.square(ROWS).mean(axis=0)), rtol=0.2)
    with pytest.raises(InputError, match="cannot project"):
        lance_arguments(tmp_path)


def test_a_row_joins_its_list_by_the_toys_rule_and_not_by_faisss(tmp_path):
    layers, lists = Layers(build(ROWS, tmp_path, "Steps2x2,Flat")), np.empty(len(ROWS), int)
    for number in range(16):
        lists[layers.list_ids(number)] = number
    large = faiss.vector_to_array(faiss.downcast_index(layers.core.quantizer).rq.codebooks)
    np.testing.assert_array_equal(lists % 4, nearest(ROWS, large.reshape(8, 8)[:4], k=1)[:, 0])
    assert (lists != layers.core.quantizer.assign(ROWS, 1)[:, 0]).any()


@pytest.mark.parametrize("factory", ["Scale,OPQ2_4,Steps2x2,PQ2x4fsr", "Scale,Steps2x2,SQ4"])
def test_uneven_rows_put_the_toys_through_the_trials(factory, tmp_path):
    rows = ROWS * np.random.default_rng(0).lognormal(0, 1, (len(ROWS), 1)).astype("f")
    build(rows, tmp_path, factory, metric="ip")
    assert "balanced lists" in report(tmp_path)["training"]["trials"]


@pytest.mark.parametrize(
    ("factory", "message"),
    [
        ("Scale,IVF8,Flat", "keeps inner products"),
        ("RR,Scale,IVF8,Flat", "not supported.*Steps2xb.*Scale may begin"),
        ("Scale,Scale,IVF8,Flat", "not supported"),
    ],
)
def test_what_a_toy_cannot_do_is_refused(factory, message, tmp_path):
    with pytest.raises(InputError, match=message):
        build(ROWS, tmp_path, factory)


@dataclass(frozen=True)
class GivenQueries(QuerySource):
    """It trains on `QUERIES` with their dimensions reversed, which are unlike the rows."""

    def sample(self, rows, most=1024, transforms=(np.asarray, np.asarray)):
        given = transforms[1](QUERIES[:, ::-1])
        return replace(super().sample(rows, most, transforms), training_queries=given)


def test_another_source_of_queries_reaches_the_transforms_and_the_weighting(monkeypatch):
    near, seen = choice._near_queries, []
    monkeypatch.setattr(choice, "_near_queries", lambda *a: seen.append(a[0]) or near(*a))
    job, factory = Job(LocalPool(2**30, 1)), Factory.parse("Scale,IVF8,PQ4x4fsr")
    how = Settings(preset="fast"), GivenQueries("ip", 0)
    model, _ = train_index(job, open_rows(ROWS), factory, *how, nearest_codes=False)
    sizes = np.sqrt(np.square(QUERIES[:, ::-1]).mean(axis=0))
    np.testing.assert_allclose(model.factory.transforms[0].scales, sizes, rtol=1e-5)
    np.testing.assert_allclose(seen[0].for_training.queries, QUERIES[:, ::-1] / sizes, rtol=1e-5)
