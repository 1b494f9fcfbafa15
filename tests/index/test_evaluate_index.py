"""`re_dist.evaluate_index`."""

import numpy as np
import pytest

import re_dist
from re_dist.errors import InputError
from tests.index import kit

ROWS, QUERIES = kit.vectors(600), kit.vectors(50, seed=1)


def test_it_measures_what_a_search_finds_and_stores_a_target(tmp_path):
    kit.build(ROWS, folder := tmp_path / "index", "IVF16,Flat", steps=0)
    report = re_dist.evaluate_index(folder, queries=QUERIES, nprobe=np.array([16, 1]))
    found = re_dist.open_index(folder).search(QUERIES, nprobe=1).ids
    recalls = {point["nprobe"]: point["recall"]["10@10"] for point in report["results"]}
    assert recalls == pytest.approx({1: kit.recall(found, QUERIES, ROWS), 16: 1})
    assert kit.report(folder / "evaluation")["results"] == report["results"]

    truth = kit.saved(tmp_path / "truth.npy", kit.nearest(QUERIES, ROWS))
    tuned = re_dist.evaluate_index(folder, QUERIES, tmp_path / "out", truth=truth, target_recall=1)
    index = re_dist.open_index(folder)
    assert index.nprobe == tuned["chosen_nprobe"]
    assert kit.recall(index.search(QUERIES).ids, QUERIES, ROWS) == 1


def test_what_it_cannot_do_is_named(tmp_path):
    kit.build(ROWS, tmp_path, "IVF4,PQ2x4fs", steps=0)
    for options, cause in (
        ({"queries": QUERIES}, "base"),
        ({"queries": QUERIES[:, 1:]}, "has 15 dimensions"),
        ({"queries": QUERIES, "truth": np.ones((50, 10), int)}, "truth must be the path"),
        ({"nprobe": [1, "2"]}, "nprobe must be a whole number"),
        ({"base": ROWS, "target_recall": 0.999}, "the index is unchanged"),
    ):
        with pytest.raises(InputError, match=cause):
            re_dist.evaluate_index(tmp_path, **options)
