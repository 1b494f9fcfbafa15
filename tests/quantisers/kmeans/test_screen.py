"""The byte search picks the nearest candidate or a near tie, alike on every instruction set."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from llvmlite import binding
from scipy.spatial.distance import cdist

from re_dist.quantisers.kmeans.screen import new_screen, pack_candidate, pack_row, search_packed
from re_dist.vectors.tables import pad_columns


@numba.njit
def search_from_first(rows, centroids, screen, bias, best, margins):
    for j in range(len(centroids)):
        bias[j] = pack_candidate(centroids, 0, j, screen, j) / 2
    for i in range(len(rows)):
        pack_row(rows, i, centroids, 0, screen, i % 16)
        if i % 16 == 15:
            search_packed(screen, bias, best[i - 15 :], margins[i - 15 :])


def screened(rows, centroids):
    (k, d), n = centroids.shape, len(rows)
    bias, best, margins = np.zeros(k, "f"), np.zeros(n, np.int32), np.zeros(n, "f")
    tables = (pad_columns(table, np.float32) for table in (rows, centroids))
    search_from_first(*tables, new_screen(d, k), bias, best, margins)
    return best


def points(d, spread=1.0, offset=0.0, draw="standard_normal"):
    values = offset + spread * getattr(np.random.default_rng(d), draw)((840, d))
    return np.split(values.astype("f"), [800])


def extremes():
    rows, centroids = map(np.sign, points(200))
    centroids[0] = 0  # so that every byte is at an end of its range
    return rows, centroids


@pytest.mark.parametrize(
    "case",
    [points(32), points(77, 1e-4, 0.9), points(384, draw="standard_exponential"), extremes()],
)
def test_the_choice_is_the_nearest_or_almost_as_near(case):
    squares = cdist(*case, "sqeuclidean")
    excess = squares[np.arange(len(squares)), screened(*case)] / squares.min(axis=1) - 1
    assert excess.max() < 0.03
    assert (excess == 0).mean() > 0.9


def test_a_row_on_its_anchor_stays():
    centroids = points(40)[1]
    assert not screened(np.repeat(centroids[:1], 16, axis=0), centroids).any()


def choices():
    return [*screened(*points(77)), *screened(*extremes())]


@pytest.mark.parametrize("features", ["", "avx,avx2,fma"])
def test_other_instruction_sets_choose_the_same(features):
    wanted = features.split(",") if features else []
    if not all(binding.get_host_cpu_features().get(name) for name in wanted):
        pytest.skip(f"this processor lacks {features}")
    cpu = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ",".join(f"+{f}" for f in wanted)}
    printed = subprocess.check_output([sys.executable, __file__], env=os.environ | cpu)
    assert list(map(int, printed.split())) == choices()


if __name__ == "__main__":
    print(*choices())
