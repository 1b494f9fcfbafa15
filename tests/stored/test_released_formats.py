"""The two smallest models of release 0.1.0, whose results can be worked out by hand."""

from pathlib import Path

import numpy as np
import pytest

from re_dist import OPQ, KMeans


def test_models_open_and_give_their_results():
    folder = Path(__file__).parent / "version-1"
    kmeans = KMeans.load(folder / "kmeans")
    nearest = kmeans.cluster_centers_[kmeans.predict([[1, 1], [9, 0]])]
    np.testing.assert_allclose(nearest, [[0, 1], [10, 1]], atol=1e-5)
    assert kmeans.inertia_ == pytest.approx(4)
    opq = OPQ.load(folder / "opq")
    np.testing.assert_allclose(opq.decode(opq.encode([[3.2, 14.9]])), [[3, 15]], atol=1e-4)
