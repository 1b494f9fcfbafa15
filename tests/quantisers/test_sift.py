"""Held-out errors of the defaults on real data, against what FAISS reaches there."""

import pytest

from re_dist import OPQ, KMeans


@pytest.mark.parametrize(
    ("model", "most"),
    [(KMeans(1024), 72_000), (KMeans(1024, preset="fast"), 72_378), (OPQ(8), 25_400)],
)
def test_held_out_error(model, most, shared_data):
    model.set_params(random_state=0).fit(shared_data / "sift/learn.bvecs")
    assert -model.score(shared_data / "sift/heldout.bvecs") / 100_000 <= most
