"""Exact nearest neighbours in 3-D.

SciPy's k-d tree cannot be called from compiled code, as Go-ICP's bounds need, and cannot start
from a guess, which in ICP is nearly always right.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from re_dist.core.threads import each, spans

LEAF = 16  # points; more make the tree shallower, and each leaf slower to scan
BLOCK = 8_192  # queries for a thread; fewer share the work better, at more hand-overs


class Tree(NamedTuple):
    """A complete binary tree of bounding boxes. Node i has the children 2i and 2i + 1.

    `points`: (m′, 3), in leaves of equal size, for which a few points are repeated.
    `boxes`: (2·leaves, 6), each node's lowest and highest corner. The root is node 1.
    """

    points: np.ndarray
    boxes: np.ndarray


def build_tree(points: np.ndarray) -> Tree:
    """Halve `points`, (m, 3) float64, along the longest side of each box, a level at a time."""
    leaves = 1 << ((len(points) - 1) // LEAF).bit_length()
    size = -(-len(points) // leaves) * leaves
    columns = np.ascontiguousarray(np.resize(points, (size, 3)).T)
    boxes = np.zeros((2 * leaves, 6))
    for depth in range(leaves.bit_length()):
        count = 1 << depth
        nodes = columns.reshape(3, count, -1)
        low, high = nodes.min(axis=2).T, nodes.max(axis=2).T
        boxes[count : 2 * count, :3], boxes[count : 2 * count, 3:] = low, high
        if count < leaves:
            keys = nodes[(high - low).argmax(axis=1), np.arange(count)]
            order = keys.argpartition(size // count // 2, axis=1)
            order += np.arange(0, size, size // count)[:, None]
            columns = columns.take(order.ravel(), axis=1)
    return Tree(np.ascontiguousarray(columns.T), boxes)


def match(tree: Tree, queries: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The squared distances, (n,), from `queries`, (n, 3), to their nearest points.

    `found`, (n,) int64, comes in as guesses at those rows of `tree.points` and leaves exact.
    """
    squares = np.empty(len(queries))
    if len(queries) <= BLOCK:  # the many small runs of a search cannot afford the hand-over
        _match(*tree, queries, found, squares)
    else:
        each(lambda s: _match(*tree, queries[s], found[s], squares[s]), spans(len(queries), BLOCK))
    return squares


@njit(cache=True, nogil=True)
def _match(
    points: np.ndarray,
    boxes: np.ndarray,
    queries: np.ndarray,
    found: np.ndarray,
    squares: np.ndarray,
) -> None:
    for i in range(len(queries)):
        x, y, z = queries[i, 0], queries[i, 1], queries[i, 2]
        found[i], squares[i] = nearest(points, boxes, x, y, z, found[i])


@njit(cache=True, fastmath=True, error_model="numpy")
def nearest(
    points: np.ndarray, boxes: np.ndarray, x: float, y: float, z: float, guess: int | np.int64
) -> tuple[int, float]:
    """The row of the point nearest (x, y, z), and its squared distance.

    The search scans the leaf of `guess`, then climbs, and enters each sibling on the way whose
    box is nearer than the best point so far.
    """
    leaves = len(boxes) // 2
    size = len(points) // leaves
    best, least = int(guess), 1e300
    node = leaves + best // size
    # Bit k of `waiting` is set while the sibling of the ancestor k levels up is still to be seen.
    waiting = leaves - 1
    while True:
        if _box_square(boxes, node, x, y, z) < least:
            if node < leaves:
                left = _box_square(boxes, 2 * node, x, y, z)
                node = 2 * node + (_box_square(boxes, 2 * node + 1, x, y, z) < left)
                waiting = 2 * waiting + 1
                continue
            for row in range((node - leaves) * size, (node - leaves + 1) * size):
                j = np.uint64(row)  # spares the test for a negative index
                dx, dy, dz = points[j, 0] - x, points[j, 1] - y, points[j, 2] - z
                square = dx * dx + dy * dy + dz * dz
                if square < least:
                    best, least = row, square
        if waiting == 0:
            return best, least
        while waiting & 1 == 0:
            node >>= 1
            waiting >>= 1
        node ^= 1
        waiting ^= 1


@njit(cache=True, fastmath=True)
def _box_square(boxes: np.ndarray, node: int, x: float, y: float, z: float) -> float:
    i = np.uint64(node)
    dx = max(max(boxes[i, 0] - x, x - boxes[i, 3]), 0.0)
    dy = max(max(boxes[i, 1] - y, y - boxes[i, 4]), 0.0)
    dz = max(max(boxes[i, 2] - z, z - boxes[i, 5]), 0.0)
    return dx * dx + dy * dy + dz * dz
