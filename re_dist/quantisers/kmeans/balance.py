"""Centroids for an index's lists, which are judged by the vectors that a search must scan.

Squared error spends its centroids on sparse rows, and leaves dense ones, where most queries fall,
in a few huge lists. Three things hold against that, all from sums over the rows:

- a row that is far from its centroid counts for less;
- while training, a large list costs more to join;
- the smallest lists give up their centroids to split the largest, or one that holds far clusters.

Rows still go to their nearest centroid in the end.
"""

import numpy as np

from re_dist.quantisers.kmeans.kernels import LEAST_SHARE
from re_dist.quantisers.kmeans.parameters import Balance
from re_dist.quantisers.kmeans.statistics import Measured
from re_dist.vectors.refill import distinct
from re_dist.vectors.search import distances, squared_norms
from re_dist.vectors.statistics import DataStatistics

PENALTY = 0.05
"""Joining a list e times the usual size costs this share of the median error."""
WIDEST_PENALTY = 1.5
"""The most e-folds of size that count. Beyond them, splitting does better."""
UNEVEN = 5
"""A list is split if it is so many times another. Lower evens more, and undoes good clusters."""
STAKE = 4
"""A split that saves so many times the usual list's error is worth as much as that list's rows.

Lower gives far rows more lists, and leaves the others longer ones.
"""
EQUAL_LENGTHS = 0.5
"""Rows have one length if their lengths differ by less than this share of what a value of theirs
differs by between neighbours."""


def renewed(old: Balance, seen: Measured, sample: np.ndarray) -> Balance:
    """For the next step. Half of each list's last penalty steadies its new one.

    The robust scale is the sample's median error. It is 0, for no weighting, if most rows fit.
    """
    scale = float(np.median(squared_norms(sample - seen.means[seen.sample_labels])))
    excess = np.log(np.maximum(seen.sizes, 1) / seen.sizes.mean())
    penalties = PENALTY * scale * np.clip(excess, -WIDEST_PENALTY, WIDEST_PENALTY)
    return Balance((penalties + (0 if old.penalties is None else old.penalties)) / 2, scale)


def claims(seen: Measured, stakes: np.ndarray) -> np.ndarray:
    """How much each list deserves a centroid, in rows: its own, and the error that is at stake."""
    errors = seen.errors[seen.errors > 0]
    usual = STAKE * np.median(errors) if len(errors) else np.inf
    return np.maximum(seen.sizes, seen.sizes.mean() * stakes / usual)


def choose(
    seen: Measured, costs: np.ndarray, gains: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a list to give up and one to split, among those that a cut `gains`."""
    gains = np.minimum(gains, seen.errors)  # they are overrated where centroids are no plain means
    # Far rows weigh the least in a gain, and about half in the cost of a centroid that they have.
    keeping, splitting = claims(seen, 2 * LEAST_SHARE * costs), claims(seen, gains) * (gains > 0)
    split = np.argsort(splitting, kind="stable")[::-1][:most]
    taken = np.argsort(keeping, kind="stable")
    taken = taken[~np.isin(taken, split[splitting[split] > 0])][:most]
    count = np.count_nonzero(splitting[split] > UNEVEN * keeping[taken])
    return taken[:count], split[:count]


def have_one_length(stats: DataStatistics) -> bool:
    """Then centroids of one length find more: a short one is near every query, and serves few."""
    rows = distinct(stats.rows[stats.weights > 0].astype(np.float64))
    if len(rows) < 2:
        return False
    points = stats.normalisation.apply(rows)
    gaps = np.partition(distances(points[:128], points), 1)[:, 1] / rows.shape[1]
    spread = np.ptp(np.quantile(np.sqrt(squared_norms(rows)), [0.02, 0.98])) * stats.scale
    return bool(spread < EQUAL_LENGTHS * np.sqrt(np.median(gaps)))
