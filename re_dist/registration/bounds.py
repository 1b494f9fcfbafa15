"""Go-ICP's bounds, and its inner branch and bound over translations.

A rotation within a cube of rotation vectors moves a point x by at most γr, and a translation within
a cube by at most γt. So no pose in the two cubes brings x nearer the target than d − γr − γt, where
d is its distance at their centres (Yang, Li, Campbell and Jia).
"""

import math
from typing import NamedTuple

import numpy as np

from re_dist.native import Array3, Matrix, Out, Vector, inlined, reordered_kernel
from re_dist.registration.nearest import Tree, lowest_first, nearest

CELLS = 64  # along the grid's longest side; more give tighter bounds, and take longer to fill
MARGIN = 0.15  # of the target's size, around it; wider bounds outer points better, in coarser cells
# A look-up in the tree costs about this many in the grid.
EXACT_COST = 16
ROOT3 = math.sqrt(3)
HUGE = 1e300  # stands for infinity, which reordered arithmetic may not meet


class Field(NamedTuple):
    """The target's tree, and a grid around it of the distances at the cells' centres.

    `distances`: (a, b, c) float32, negative until first used. `corner`: (3,), the grid's lowest.
    """

    tree: Tree
    distances: Array3[np.float32]
    corner: Vector[np.float64]
    cell: float


def build_field(target: Tree) -> Field:
    low, high = target.boxes[1, :3], target.boxes[1, 3:]
    longest = float((high - low).max()) or 1.0
    cell = longest * (1 + 2 * MARGIN) / CELLS
    shape = np.ceil((high - low + 2 * MARGIN * longest) / cell).astype(int)
    return Field(target, np.full(shape, -1, np.float32), low - MARGIN * longest, cell)


def rotation_slack(half: float) -> float:
    """γr for a point at distance 1 from the origin, in a cube with sides of 2·`half` radians."""
    return 2 * math.sin(min(ROOT3 * half, math.pi) / 2)


def search_translations(
    field: Field,
    points: np.ndarray,
    slack: np.ndarray,
    keep: int,
    box: np.ndarray,
    cutoff: float,
    exact: bool,
    budget: int,
) -> tuple[float, float, np.ndarray]:
    """Minimise over t in `box` the mean of the `keep` lowest max(distance(x + t) − slack, 0)².

    `points`: (n, 3), already rotated. `slack`: (n,), their γr. `box`: (2, 3), two corners.
    Returns a lower bound on that minimum, the lowest value seen, and the t that gave it.

    With a finite `cutoff` the search only decides whether the minimum reaches it. It also ends
    after `budget` evaluations, and the bound holds wherever it ends. `exact` asks the tree about
    each cube that the grid cannot rule out.
    """
    best = np.r_[HUGE, box[0]]
    scratch = np.empty((budget + 9, 6)), np.empty(len(points)), np.zeros(len(points), np.int64)
    cutoff = min(cutoff, HUGE)
    lower = _search(field, points, slack, keep, box, cutoff, exact, budget, *scratch, best)
    return lower, float(best[0]), best[1:]


@reordered_kernel
def _search(
    field: Out[Field],
    points: Matrix[np.float64],
    slack: Vector[np.float64],
    keep: int,
    box: Matrix[np.float64],
    cutoff: float,
    exact: bool,
    budget: int,
    queue: Out[Matrix[np.float64]],
    distances: Out[Vector[np.float64]],
    guesses: Out[Vector[np.int64]],
    best: Out[Vector[np.float64]],
) -> float:
    """`best`, (4,), is the lowest value and its t. `queue` is a heap of cubes: each is its bound,
    the value at its centre, its lowest corner and its side."""
    side = max(box[1, 0] - box[0, 0], box[1, 1] - box[0, 1], box[1, 2] - box[0, 2])
    lower = HUGE
    size = _push(queue, 0, 0.0, 0.0, box[0, 0], box[0, 1], box[0, 2], side)
    while size and budget > 0 and queue[0, 0] < best[0] and not best[0] < cutoff < HUGE:
        inherited, side = queue[0, 0], queue[0, 5] / 2
        x0, y0, z0 = queue[0, 2], queue[0, 3], queue[0, 4]
        size = _pop(queue, size)
        for child in range(8):
            x, y = x0 + side * (child & 1), y0 + side * (child >> 1 & 1)
            z = z0 + side * (child >> 2)
            if x > box[1, 0] or y > box[1, 1] or z > box[1, 2]:
                continue
            t = (x + side / 2, y + side / 2, z + side / 2)
            _grid_distances(field, points, t, distances)
            bound, value = _trimmed_means(distances, slack, keep, ROOT3 * side / 2)
            budget -= 1
            if exact and bound < cutoff:
                _exact_distances(field, points, t, guesses, distances)
                bound, value = _trimmed_means(distances, slack, keep, ROOT3 * side / 2)
                budget -= EXACT_COST
            bound = max(bound, inherited)
            if value < best[0]:
                best[0], best[1], best[2], best[3] = value, t[0], t[1], t[2]
            if bound < cutoff:
                size = _push(queue, size, bound, value, x, y, z, side)
            else:
                lower = min(lower, bound)
    return min(lower, queue[0, 0]) if size else lower


@inlined
def _push(
    queue: np.ndarray,
    size: int,
    bound: float,
    value: float,
    x: float,
    y: float,
    z: float,
    side: float,
) -> int:
    queue[size, 0], queue[size, 1], queue[size, 5] = bound, value, side
    queue[size, 2], queue[size, 3], queue[size, 4] = x, y, z
    row = size
    while row and _before(queue, row, (row - 1) // 2):
        row = _swap(queue, row, (row - 1) // 2)
    return size + 1


@inlined
def _pop(queue: np.ndarray, size: int) -> int:
    size, row = _swap(queue, 0, size - 1), 0
    while 2 * row + 1 < size:
        child = 2 * row + 1
        child += child + 1 < size and _before(queue, child + 1, child)
        if not _before(queue, child, row):
            break
        row = _swap(queue, row, child)
    return size


@inlined
def _before(queue: np.ndarray, a: int, b: int) -> bool:
    return queue[a, 0] < queue[b, 0] or (queue[a, 0] == queue[b, 0] and queue[a, 1] < queue[b, 1])


@inlined
def _swap(queue: np.ndarray, row: int, other: int) -> int:
    for k in range(6):
        queue[row, k], queue[other, k] = queue[other, k], queue[row, k]
    return other


@inlined
def _grid_distances(
    field: Field, points: np.ndarray, t: tuple[float, float, float], out: np.ndarray
) -> None:
    """Lower bounds on the distances from `points` + t to the target.

    A plain distance transform is off by up to a cell either way, which would void the certificate.
    Here the way to the cell's centre is taken off. A point outside the grid adds its way to the
    grid's surface by Pythagoras, which errs low as the grid is convex and holds the whole target.
    """
    grid, corner, cell = field.distances, field.corner, field.cell
    for i in range(len(points)):
        a, off_a, out_a = _locate((points[i, 0] + t[0] - corner[0]) / cell, grid.shape[0])
        b, off_b, out_b = _locate((points[i, 1] + t[1] - corner[1]) / cell, grid.shape[1])
        c, off_c, out_c = _locate((points[i, 2] + t[2] - corner[2]) / cell, grid.shape[2])
        if grid[a, b, c] < 0:
            x, y = corner[0] + (a + 0.5) * cell, corner[1] + (b + 0.5) * cell
            z = corner[2] + (c + 0.5) * cell
            _, square = nearest(field.tree.points, field.tree.boxes, x, y, z, np.int64(0))
            grid[a, b, c] = math.sqrt(square) / cell * (1 - 1e-6)  # float32 must not round it up
        inside = max(grid[a, b, c] - math.sqrt(off_a + off_b + off_c), 0.0)
        out[i] = cell * math.sqrt(inside * inside + out_a + out_b + out_c)


@inlined
def _locate(place: float, cells: int) -> tuple[np.uint64, float, float]:
    """On one axis, in cells: the nearest cell, and the squared ways to its centre and its edge."""
    clamped = min(max(place, 0.0), cells - 1e-9)
    index = int(clamped)
    off, out = clamped - index - 0.5, place - clamped
    return np.uint64(index), off * off, out * out


@inlined
def _exact_distances(
    field: Field,
    points: np.ndarray,
    t: tuple[float, float, float],
    guesses: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(points)):
        x, y, z = points[i, 0] + t[0], points[i, 1] + t[1], points[i, 2] + t[2]
        guesses[i], square = nearest(field.tree.points, field.tree.boxes, x, y, z, guesses[i])
        out[i] = math.sqrt(square)


@inlined
def _trimmed_means(
    distances: np.ndarray, slack: np.ndarray, keep: int, shift: float
) -> tuple[float, float]:
    """The bound for a cube whose γt is `shift`, and the value at its centre. Spoils `distances`."""
    for i in range(len(distances)):
        distances[i] -= slack[i]
    lowest_first(distances, None, 0, keep, len(distances))
    bound = value = 0.0
    for i in range(keep):
        near, centre = max(distances[i] - shift, 0.0), max(distances[i], 0.0)
        bound += near * near
        value += centre * centre
    return bound / keep, value / keep
