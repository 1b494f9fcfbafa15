"""Hartigan's method for at most sixteen centroids, which lie across the lanes.

A row changes its cluster whenever that lowers the error once both means have moved. Every such
minimum is one of Lloyd's too, and many of Lloyd's are not.
"""

from typing import Any, NamedTuple

import numpy as np

from re_dist.native import Matrix, Out, Real, Vector, inlined, kernel
from re_dist.vectors.simd.lanes import (
    LANES,
    fused,
    lanes_within,
    least,
    load,
    load_one,
    lowest_bit,
    minimum,
    splat,
    store,
    with_lane,
)

MOST_PASSES = 200
"""Most runs end in two dozen. The plain steps that follow finish the others."""
CLOSE, BUSY_SHARE = 1.2, 0.05
"""Once fewer than that share of the rows move, passes see only those that came so close to moving.

A pass over all rows then confirms the end. Higher values need fewer of those, and skip fewer rows.
"""
CLEAR = 1 - 1e-5
"""A move must save more than rounding could."""


class Partition(NamedTuple):
    columns: Matrix[Real]  # (d, 16) the centroids; unused lanes are infinite
    sums: Matrix[np.float64]  # (k, d)
    mass: Vector[Real]  # (16,) for the lanes
    weights: Vector[np.float64]  # (k,) the same, for the means
    labels: Vector[np.int32]
    close: Vector[np.bool_]
    squares: Vector[np.float64]  # each row's squared distance from its centroid
    losses: Vector[np.float64]  # (k,) what each cluster's rows would lose at their next best
    lanes: Vector[Real]  # (16,) scratch


def partition_for(centroids: np.ndarray, n: int) -> Partition:
    k, d = centroids.shape
    columns = np.full((d, LANES), np.inf, centroids.dtype)
    columns[:, :k] = centroids.T
    mass, lanes = np.zeros((2, LANES), centroids.dtype)
    labels, close = np.empty(n, np.int32), np.empty(n, bool)
    return Partition(
        columns, np.zeros((k, d)), mass, np.zeros(k), labels, close, np.empty(n), np.zeros(k), lanes
    )


@inlined
def _squares(rows: Any, i: int, columns: Any) -> Any:
    d = rows.shape[1]
    even = odd = splat(columns, 0.0)  # two sums hide the latency of one
    for j in range(0, d, 2):
        gap = load(columns, j * LANES) - load_one(rows, i * d + j)
        even = fused(gap, gap, even)
        if j + 1 < d:
            gap = load(columns, (j + 1) * LANES) - load_one(rows, i * d + j + 1)
            odd = fused(gap, gap, odd)
    return even + odd


@inlined
def _join(rows: Any, i: int, weight: float, label: int, partition: Partition) -> None:
    partition.weights[label] += weight
    for j in range(rows.shape[1]):
        partition.sums[label, j] += weight * rows[i, j]


@inlined
def _centre(label: int, partition: Partition) -> None:
    partition.mass[label] = partition.weights[label]
    if partition.weights[label] > 0:
        share = 1 / partition.weights[label]
        for j in range(len(partition.columns)):
            partition.columns[j, label] = partition.sums[label, j] * share


@kernel
def settle(rows: Matrix[Real], weights: Vector[np.float64], partition: Out[Partition]) -> float:
    """From a new partition's centroids to a minimum, whose error it gives. Weights are above 0."""
    labels, columns, lanes = partition.labels, partition.columns, partition.lanes
    for i in range(len(rows)):
        squares = _squares(rows, i, columns)
        labels[i] = lowest_bit(lanes_within(squares, splat(lanes, least(squares))))
        _join(rows, i, weights[i], labels[i], partition)
    for label in range(len(partition.sums)):
        _centre(label, partition)
    error, tiny, whole = 0.0, splat(lanes, 1e-30), True
    for n_passes in range(MOST_PASSES):
        error, moves, whole = 0.0, 0, whole or n_passes == MOST_PASSES - 1
        for label in range(len(partition.sums)):
            partition.losses[label] = 0
        for i in range(len(rows)):
            if not (whole or partition.close[i]):
                continue
            old, weight, squares = labels[i], weights[i], _squares(rows, i, columns)
            store(lanes, 0, squares)
            partition.squares[i] = own = lanes[old]
            mass = load(partition.mass, 0) + tiny
            costs = with_lane(squares * (mass / (mass + splat(lanes, weight))), old, np.inf)
            cost, rest = least(costs), partition.weights[old] - weight
            error += weight * own
            partition.losses[old] += weight * (cost - own)
            partition.close[i] = cost < CLOSE * own
            if rest > 1e-9 * weight and cost * rest < CLEAR * own * partition.weights[old]:
                labels[i] = new = lowest_bit(lanes_within(costs, splat(lanes, cost)))
                _join(rows, i, -weight, old, partition)
                _join(rows, i, weight, new, partition)
                _centre(old, partition)
                _centre(new, partition)
                moves += 1
        if whole and not moves:
            break
        whole = not moves or moves > len(rows) * BUSY_SHARE
    return error


@kernel
def best_place(
    rows: Matrix[Real],
    weights: Vector[np.float64],
    partition: Out[Partition],
    draws: Vector[np.float64],
    tried: Out[Matrix[Real]],
) -> int:
    """Of rows drawn by their error, the lane of `tried` where a new centroid would save most.

    `draws` ascend from 0 to 1. `tried` is (d, 16), and infinite beyond their number.
    """
    error, passed, lane = 0.0, 0.0, 0
    for i in range(len(rows)):
        error += weights[i] * partition.squares[i]
    for i in range(len(rows)):
        passed += weights[i] * partition.squares[i]
        while lane < len(draws) and draws[lane] * error <= passed:
            for j in range(len(tried)):
                tried[j, lane] = rows[i, j]
            lane += 1
    left = splat(tried, 0.0)
    for i in range(len(rows)):
        square = minimum(_squares(rows, i, tried), splat(tried, partition.squares[i]))
        left = fused(square, splat(tried, weights[i]), left)
    return lowest_bit(lanes_within(left, splat(tried, least(left))))
