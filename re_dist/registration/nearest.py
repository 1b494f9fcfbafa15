"""Exact nearest neighbours in 3-D.

SciPy's k-d tree cannot be called from compiled code, as Go-ICP's bounds need, and cannot start
from a guess, which in ICP is nearly always right.
"""

from typing import NamedTuple

import numpy as np

from re_dist.common.threads import each, spans
from re_dist.native import Matrix, Out, Vector, inlined, kernel, reordered_kernel

LEAF = 24  # points; more make the tree shallower, and each leaf slower to scan
BLOCK = 8_192  # queries for a thread; fewer share the work better, at more hand-overs
GLIMPSE = 16  # points that choose a node's axis; more choose better, and take longer


class Tree(NamedTuple):
    """A complete binary tree of bounding boxes. Node i has the children 2i and 2i + 1.

    `points`: (m, 3), leaf by leaf. `rows`: (m,), where each was in the cloud that was given.
    `boxes`: (2·leaves, 6), each node's lowest and highest corner. The root is node 1.
    """

    points: Matrix[np.float64]
    boxes: Matrix[np.float64]
    rows: Vector[np.int64]


def build_tree(points: np.ndarray, leaf: int = LEAF) -> Tree:
    """Halve `points`, (m, 3) float64, along the longest side of each box."""
    count = len(points)
    leaves = 1 << ((count - 1) // leaf).bit_length()
    points, rows = np.ascontiguousarray(points), np.arange(count)
    _sort_into_leaves(points, leaves, rows, np.empty(count))
    tree = Tree(points.take(rows, axis=0), np.zeros((2 * leaves, 6)), rows)
    _fit_boxes(tree.points, tree.boxes)
    return tree


def no_guesses(count: int) -> np.ndarray:
    """For `match`, which then starts each search at the answer to the query before it."""
    return np.full(count, -1, np.int64)


def match(tree: Tree, queries: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The squared distances, (n,), from `queries`, (n, 3), to their nearest points.

    `found`, (n,) int64, comes in as guesses at those rows of `tree.points` and leaves exact.
    """
    queries, squares = np.ascontiguousarray(queries), np.empty(len(queries))
    if len(queries) <= BLOCK:  # the many small runs of a search cannot afford the hand-over
        _match(tree.points, tree.boxes, queries, found, squares)
    else:
        each(
            lambda s: _match(tree.points, tree.boxes, queries[s], found[s], squares[s]),
            spans(len(queries), BLOCK),
        )
    return squares


def neighbours(tree: Tree, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` nearest points to each of the tree's own, itself first.

    Returns their rows of `tree.points` and their squared distances, both (m, count).
    """
    shape = (len(tree.points), count)
    found, squares = np.zeros(shape, np.int64), np.full(shape, 1e300)
    each(
        lambda s: _neighbours(tree.points, tree.boxes, s.start, found[s], squares[s]),
        spans(len(found), BLOCK),
    )
    return found, squares


@kernel
def _sort_into_leaves(
    points: Matrix[np.float64],
    leaves: int,
    rows: Out[Vector[np.int64]],
    keys: Out[Vector[np.float64]],
) -> None:
    """Permute `rows`, (m,). `keys`, (m,), is scratch."""
    size, nodes = len(rows), 1
    while nodes < leaves:
        for node in range(nodes):
            low, high = node * size // nodes, (node + 1) * size // nodes
            axis, longest = 0, -1.0
            for side in range(3):
                least, most = 1e300, -1e300
                for i in range(low, high, (high - low) // GLIMPSE + 1):
                    value = points[np.uint64(rows[i]), side]
                    least, most = min(least, value), max(most, value)
                if most - least > longest:
                    axis, longest = side, most - least
            for i in range(low, high):
                keys[np.uint64(i)] = points[np.uint64(rows[np.uint64(i)]), axis]
            lowest_first(keys, rows, low, (2 * node + 1) * size // (2 * nodes), high)
        nodes *= 2


@inlined
def lowest_first(
    keys: np.ndarray, rows: np.ndarray | None, low: int, middle: int, high: int
) -> None:
    """Quickselect: move the lowest of `keys[low:high]` before `middle`, and any `rows` too."""
    ties, pivot = False, 0.0
    while low < middle < high:
        if not ties:
            pivot = _pivot(keys, low, high)
        split = low
        for place in range(low, high):  # with no branch on the data
            i, j = np.uint64(place), np.uint64(split)
            key = keys[i]
            keys[i], keys[j] = keys[j], key
            if rows is not None:
                rows[i], rows[j] = rows[j], rows[i]
            split += (key < pivot) | (ties & (key == pivot))
        if split > low and (ties or split <= middle):
            low, ties = split, False
        elif split > low:
            high = split
        elif ties:  # only NaN is neither below the pivot nor equal to it
            return
        else:  # nothing is below the pivot, so the next pass sets its equals aside
            ties = True


@inlined
def _pivot(keys: np.ndarray, low: int, high: int) -> float:
    """The median of three medians of three."""
    step = (high - low - 1) // 8
    a = _median(keys[low], keys[low + 3 * step], keys[low + 6 * step])
    b = _median(keys[low + step], keys[low + 4 * step], keys[low + 7 * step])
    c = _median(keys[low + 2 * step], keys[low + 5 * step], keys[high - 1])
    return _median(a, b, c)


@inlined
def _median(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@kernel
def _fit_boxes(points: Matrix[np.float64], boxes: Out[Matrix[np.float64]]) -> None:
    leaves, size = len(boxes) // 2, len(points)
    for leaf in range(leaves):
        for axis in range(3):
            least, most = 1e300, -1e300
            for row in range(leaf * size // leaves, (leaf + 1) * size // leaves):
                least, most = min(least, points[row, axis]), max(most, points[row, axis])
            boxes[leaves + leaf, axis], boxes[leaves + leaf, axis + 3] = least, most
    for node in range(leaves - 1, 0, -1):
        for axis in range(3):
            boxes[node, axis] = min(boxes[2 * node, axis], boxes[2 * node + 1, axis])
            boxes[node, axis + 3] = max(boxes[2 * node, axis + 3], boxes[2 * node + 1, axis + 3])


@reordered_kernel
def _match(
    points: Matrix[np.float64],
    boxes: Matrix[np.float64],
    queries: Matrix[np.float64],
    found: Out[Vector[np.int64]],
    squares: Out[Vector[np.float64]],
) -> None:
    last = 0
    for i in range(len(queries)):
        x, y, z = queries[i, 0], queries[i, 1], queries[i, 2]
        last, squares[i] = nearest(points, boxes, x, y, z, found[i] if found[i] >= 0 else last)
        found[i] = last


@inlined
def nearest(
    points: np.ndarray, boxes: np.ndarray, x: float, y: float, z: float, guess: int | np.int64
) -> tuple[int, float]:
    """The row of the point nearest (x, y, z), and its squared distance.

    The search scans the leaf of `guess`, then climbs, and enters each sibling on the way whose
    box is nearer than the best point so far.
    """
    leaves = len(boxes) // 2
    size = len(points) / leaves  # exact, as `leaves` is a power of two
    best, least = int(guess), 1e300
    node = leaves + int((best + 0.99) / size)
    # Bit k of `waiting` is set while the sibling of the ancestor k levels up is still to be seen.
    waiting = leaves - 1
    while True:
        if _box_square(boxes, node, x, y, z) < least:
            if node < leaves:
                node, waiting = nearer_child(boxes, node, x, y, z), 2 * waiting + 1
                continue
            for row in range(int((node - leaves) * size), int((node - leaves + 1) * size)):
                square = _point_square(points, row, x, y, z)
                if square < least:
                    best, least = row, square
        if waiting == 0:
            break
        node, waiting = next_sibling(node, waiting)
    return best, least


@reordered_kernel
def _neighbours(
    points: Matrix[np.float64],
    boxes: Matrix[np.float64],
    first: int,
    found: Out[Matrix[np.int64]],
    squares: Out[Matrix[np.float64]],
) -> None:
    """The walk of `nearest` with a sorted list for its best, for the points from `first` on."""
    leaves, last = len(boxes) // 2, found.shape[1] - 1
    size = len(points) / leaves
    for i in range(len(found)):
        x, y, z = points[first + i, 0], points[first + i, 1], points[first + i, 2]
        node, waiting = leaves + int((first + i + 0.99) / size), leaves - 1
        while True:
            if _box_square(boxes, node, x, y, z) < squares[i, last]:
                if node < leaves:
                    node, waiting = nearer_child(boxes, node, x, y, z), 2 * waiting + 1
                    continue
                for row in range(int((node - leaves) * size), int((node - leaves + 1) * size)):
                    square = _point_square(points, row, x, y, z)
                    if square < squares[i, last]:
                        _insert(found, squares, i, row, square)
            if waiting == 0:
                break
            node, waiting = next_sibling(node, waiting)


@inlined
def _insert(found: np.ndarray, squares: np.ndarray, i: int, row: int, square: float) -> None:
    """Into the sorted lists of query `i`, with no branch on the data."""
    for rank in range(found.shape[1]):
        below, its = squares[i, rank], found[i, rank]
        nearer = square < below
        squares[i, rank], found[i, rank] = min(square, below), row if nearer else its
        square, row = max(square, below), its if nearer else row


@inlined
def nearer_child(boxes: np.ndarray, node: int, x: float, y: float, z: float) -> int:
    left = _box_square(boxes, 2 * node, x, y, z)
    return 2 * node + (_box_square(boxes, 2 * node + 1, x, y, z) < left)


@inlined
def next_sibling(node: int, waiting: int) -> tuple[int, int]:
    while waiting & 1 == 0:
        node >>= 1
        waiting >>= 1
    return node ^ 1, waiting ^ 1


@inlined
def _point_square(points: np.ndarray, row: int, x: float, y: float, z: float) -> float:
    j = np.uint64(row)  # spares the test for a negative index
    dx, dy, dz = points[j, 0] - x, points[j, 1] - y, points[j, 2] - z
    return dx * dx + dy * dy + dz * dz


@inlined
def _box_square(boxes: np.ndarray, node: int, x: float, y: float, z: float) -> float:
    i = np.uint64(node)
    dx = max(max(boxes[i, 0] - x, x - boxes[i, 3]), 0.0)
    dy = max(max(boxes[i, 1] - y, y - boxes[i, 4]), 0.0)
    dz = max(max(boxes[i, 2] - z, z - boxes[i, 5]), 0.0)
    return dx * dx + dy * dy + dz * dz
