"""Which weighting of a code's error finds most, if any does, on rows that are held back."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from re_dist.index.model.codecs.weighting.search import Weighting
from re_dist.index.model.queries import QuerySample

MOST_DIMENSIONS = 2048
"""Weighing a row costs d² more than encoding it."""
CLEAR_GAIN = 0.005
"""A smaller gain in recall may be chance, and is not worth the time that weighing takes."""


class Rule(NamedTuple):
    """`local` takes each row's own queries, and otherwise all queries serve for every row.

    `evenness` is the share of the spread that is made the same in all directions. `aim` is the
    usual bias, as a share of the median that the nearest codes have.
    """

    local: bool
    evenness: float
    weight: float
    aim: float


RULES = {
    "near queries": Rule(True, 0.6, 0.07, 0.9),
    "near queries, strongly": Rule(True, 0.25, 0.15, 0.85),
    "all queries": Rule(False, 0.6, 0.3, 0.0),
}
"""Each was the best of many on some data: text embeddings, SIFT, and rows of unequal length."""


def choose_weighting(
    held: QuerySample, targets: np.ndarray, errors: Callable[[Weighting | None], np.ndarray]
) -> tuple[Weighting | None, dict[str, Any]]:
    """The best, and a report. `errors` gives what the base rows' `targets` keep under each."""
    points, near, plain = held.base, _near_queries(held, targets), errors(None)
    weightings = {
        name: _by_rule(rule, near, points, targets, plain)
        for name, rule in RULES.items()
        if rule.local or not near.by_distance
    }
    recalls = {k: held.recall(held.nearest(points - errors(v))) for k, v in weightings.items()}
    return _best(held, plain, weightings, recalls)


def choose_correction(
    held: QuerySample, targets: np.ndarray, errors: np.ndarray
) -> tuple[Weighting | None, dict[str, Any]]:
    """The same for the nearest codes, whose stored lengths can cancel their bias at no cost."""
    near, name = replace(_near_queries(held, targets), spread=np.empty((0, 0))), "corrected lengths"
    found = held.nearest(held.base - errors, near.corrections(held.base, targets, errors))
    return _best(held, errors, {name: near}, {name: held.recall(found)})


def _best(
    held: QuerySample,
    plain: np.ndarray,
    weightings: dict[str, Weighting],
    recalls: dict[str, float],
) -> tuple[Weighting | None, dict[str, Any]]:
    nearest = held.recall(held.nearest(held.base - plain))
    best = max(recalls, key=recalls.__getitem__)
    chosen = best if recalls[best] >= nearest + CLEAR_GAIN else "nearest"
    report = {"chosen": chosen, "recall": {"nearest": nearest} | recalls, "rows_used": len(plain)}
    return weightings.get(chosen), report


def _near_queries(held: QuerySample, targets: np.ndarray) -> Weighting:
    """A regression of each query on its true neighbours and their centroids."""
    held = held.for_training
    by_distance, found = held.metric == "l2", held.truth.reshape(-1)
    points = held.base[found]
    wanted = np.repeat(held.queries, held.truth.shape[1], axis=0) - points * by_distance
    terms = np.stack([points, points - targets[found], wanted])
    means = terms.mean(axis=1, dtype=np.float64).astype(np.float32)
    terms -= means[:, None]
    terms *= (scale := np.float32(1 / (np.abs(terms).max() or 1)))  # so that squares stay finite
    products = np.einsum("aij,bij->ab", terms[:2], terms, dtype=np.float64)
    along, across = np.linalg.lstsq(products[:, :2], products[:, 2], rcond=1e-6)[0].tolist()
    noise = terms[2] - along * terms[0] - across * terms[1]
    origin = means[2] - along * means[0] - across * means[1]
    return Weighting(
        noise.T @ noise / len(noise) / scale / scale, origin, along, across, by_distance
    )


def _by_rule(
    rule: Rule, near: Weighting, points: np.ndarray, targets: np.ndarray, errors: np.ndarray
) -> Weighting:
    even = np.eye(len(near.spread), dtype=np.float32) * near.spread.diagonal().mean()
    spread = (1 - rule.evenness) * near.spread + rule.evenness * even
    weighting = replace(near, spread=spread, weight=rule.weight)
    if not rule.local:
        weighting = replace(weighting, origin=points.mean(axis=0), along=0.0, across=0.0)
    biases = weighting.biases(weighting.means(points, targets), errors)
    return replace(weighting, usual_bias=rule.aim * float(np.median(biases)))
