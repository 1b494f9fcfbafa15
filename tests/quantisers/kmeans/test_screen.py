"""The byte search picks the nearest candidate or a near tie, alike on every instruction set."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from re_dist.native import Matrix, Out, Vector, kernel, targets
from re_dist.quantisers.kmeans.screen import (
    Screen,
    new_screen,
    pack_candidate,
    pack_row,
    search_packed,
)
from re_dist.vectors.tables import pad_columns


@kernel
def search_from_first(
    rows: Matrix[np.float32],
    centroids: Matrix[np.float32],
    screen: Out[Screen],
    bias: Out[Vector[np.float32]],
    best: Out[Vector[np.int32]],
    margins: Out[Vector[np.float32]],
):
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


@pytest.mark.parametrize("target", [target.name for target in targets.runnable()[1:]])
def test_other_instruction_sets_choose_the_same(target):
    settings = os.environ | {"RE_DIST_CPU": target}
    printed = subprocess.check_output([sys.executable, __file__], env=settings)
    assert list(map(int, printed.split())) == choices()


if __name__ == "__main__":
    print(*choices())
