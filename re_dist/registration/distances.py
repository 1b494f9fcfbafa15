"""The distance of every point of a full cloud from another, sixteen points at a time.

`nearest.match` gives the same in twice the time: on one query it mostly waits for branches.
"""

import numpy as np

from re_dist.common.threads import each, spans
from re_dist.native import Matrix, Out, Vector, inlined, kernel
from re_dist.registration.nearest import BLOCK, Tree, build_tree, nearer_child, next_sibling
from re_dist.registration.voxels import voxelise
from re_dist.vectors.simd.lanes import (
    LANES,
    fused,
    lanes_within,
    load,
    minimum,
    padded,
    splat,
    store,
)

WIDE_LEAF = 64  # points, for a tree that is walked so; more build quicker, and scan slower


def squared_distances(tree: Tree, points: np.ndarray, side: float) -> np.ndarray:
    """From `points`, (n, 3), to the tree, in an order of its own. Voxels of `side` group them."""
    voxels = voxelise(points, side, np.zeros(3))
    ranks = np.empty(len(voxels.counts), np.min_scalar_type(len(voxels.counts)))
    ranks[build_tree(voxels.centres).rows] = np.arange(len(ranks))
    order = ranks.take(voxels.owners).argsort(kind="stable")
    order = np.pad(order, (0, padded(len(order)) - len(order)), "edge")
    columns, squares = np.ascontiguousarray(points.take(order, axis=0).T), np.empty(len(order))
    each(lambda s: _walk(tree, columns, s.start, s.stop, squares), spans(len(order), BLOCK))
    return squares[: len(points)]


@kernel
def _walk(
    tree: Tree, columns: Matrix[np.float64], first: int, end: int, squares: Out[Vector[np.float64]]
) -> None:
    """The walk of `nearest` from the root, into every box that any of the lanes needs."""
    points, boxes, count = tree.points, tree.boxes, columns.shape[1]
    leaves = len(boxes) // 2
    size = len(points) / leaves
    for at in range(first, end, LANES):
        x, y, z = load(columns, at), load(columns, count + at), load(columns, 2 * count + at)
        middle, least = at + LANES // 2, splat(columns, 1e300)
        node, waiting = 1, 0
        while True:
            a, b, c = _gap(boxes, node, 0, x), _gap(boxes, node, 1, y), _gap(boxes, node, 2, z)
            if lanes_within(least, fused(a, a, fused(b, b, c * c))) != (1 << LANES) - 1:
                if node < leaves:
                    u, v, w = columns[0, middle], columns[1, middle], columns[2, middle]
                    node, waiting = nearer_child(boxes, node, u, v, w), 2 * waiting + 1
                    continue
                for row in range(int((node - leaves) * size), int((node - leaves + 1) * size)):
                    j = np.uint64(row)
                    a, b = splat(points, points[j, 0]) - x, splat(points, points[j, 1]) - y
                    c = splat(points, points[j, 2]) - z
                    least = minimum(fused(a, a, fused(b, b, c * c)), least)
            if waiting == 0:
                break
            node, waiting = next_sibling(node, waiting)
        store(squares, at, least)


@inlined
def _gap(boxes: np.ndarray, node: int, axis: int, places: np.ndarray) -> np.ndarray:
    """Minus the way from each lane to the box, along one axis."""
    low, high = splat(boxes, boxes[node, axis]), splat(boxes, boxes[node, axis + 3])
    return minimum(minimum(places - low, high - places), splat(boxes, 0.0))  # type: ignore[no-any-return]
