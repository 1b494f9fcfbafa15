"""Folders written by earlier releases. Add one for each new version, and never rewrite them."""

from pathlib import Path

import numpy as np
import pytest

from re_dist import OPQ, KMeans

VERSIONS = sorted(Path(__file__).parent.glob("version-*"))


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_models_open_and_give_their_results(folder):
    kmeans = KMeans.load(folder / "kmeans")
    nearest = kmeans.cluster_centers_[kmeans.predict([[1, 1], [9, 0]])]
    np.testing.assert_allclose(nearest, [[0, 1], [10, 1]], atol=1e-5)
    assert kmeans.inertia_ == pytest.approx(4)
    opq = OPQ.load(folder / "opq")
    np.testing.assert_allclose(opq.decode(opq.encode([[3.2, 14.9]])), [[3, 15]], atol=1e-4)
