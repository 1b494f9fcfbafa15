"""Centroids for an index's lists, which are judged by the vectors that a search must scan.

Squared error spends its centroids on sparse rows, and leaves dense ones, where most queries fall,
in a few huge lists. Three things hold against that, all from sums over the rows:

- a row that is far from its centroid counts for less;
- while training, a large list costs more to join;
- the smallest lists give up their centroids to split the largest.

Rows still go to their nearest centroid in the end.
"""

import numpy as np

from re_dist.quantisers.kmeans.statistics import Measured
from re_dist.vectors.search import squared_norms
from re_dist.vectors.survey import Survey

SOFTNESS = 1.0
"""A row weighs 1 / (its error + this times the median error). Lower evens more, and blurs."""
PENALTY = 0.05
"""Joining a list e times the usual size costs this share of the median error."""
WIDEST_PENALTY = 1.5
"""The most e-folds of size that count. Beyond them, splitting does better."""
UNEVEN = 5
"""A list is split if it is so many times another. Lower evens more, and undoes good clusters."""
STRADDLING = 16
"""A list with this many times the usual error may span two clusters, so its size counts twice."""
EQUAL_LENGTHS = 0.1
"""Rows have one length if their lengths spread by less than this share of a dimension's values."""


def softness(probe: np.ndarray, centroids: np.ndarray, labels: np.ndarray) -> float:
    """The error at which a row's weight has halved. It is 0, for no weighting, if most fit."""
    return SOFTNESS * float(np.median(squared_norms(probe - centroids[labels])))


def penalties(old: np.ndarray | None, sizes: np.ndarray, soft: float) -> np.ndarray:
    """What each list adds to a squared distance. Half of the last value steadies it."""
    excess = np.clip(np.log(np.maximum(sizes, 1) / sizes.mean()), -WIDEST_PENALTY, WIDEST_PENALTY)
    return (PENALTY * soft / SOFTNESS * excess + (0 if old is None else old)) / 2


def rings(seen: Measured) -> np.ndarray:
    """For each list that may hold a second, far clump, the squared distance that would part them.

    Such a clump weighs too little to draw an ordinary cut. Large lists keep those. Others get 0.
    """
    straddles = (claims(seen.sizes, seen.errors) > seen.sizes) & (
        seen.sizes < UNEVEN * seen.sizes.mean()
    )
    return np.where(straddles, seen.errors / np.where(straddles, seen.weights, 1), 0)


def claims(sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """How much each list deserves to be split, in rows."""
    usual = np.median(errors[sizes > 0] / sizes[sizes > 0])
    return np.where(errors > STRADDLING * usual * sizes, 2 * sizes, sizes)


def choose(claims: np.ndarray, gains: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a small list to give up and a large one to split, among those that a cut `gains`."""
    order = np.argsort(claims, kind="stable")
    split = order[::-1][gains[order[::-1]] > 0][:most]
    count = np.count_nonzero(claims[split] > UNEVEN * claims[order[: len(split)]])
    return order[:count], split[:count]


def have_one_length(survey: Survey) -> bool:
    """Then centroids of one length find more: a short one is near every query, and serves few."""
    lengths = np.sqrt(squared_norms(survey.rows[survey.weights > 0].astype(np.float64)))
    return bool(len(lengths) and lengths.std() < EQUAL_LENGTHS * survey.probe.std() / survey.scale)
