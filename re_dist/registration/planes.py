"""The plane through each point's neighbours."""

import math

import numpy as np

from re_dist.native import Matrix, Out, inlined, kernel
from re_dist.registration.nearest import Tree, neighbours
from re_dist.registration.trim import ROUNDING

NEIGHBOURS = 10  # in a patch; more steady the normals under noise, and round off edges

# A patch is trusted by half when it is this thick for its width. Higher heeds more curved surfaces,
# and more edges and leaves.
THICK = 0.3
LEAST_NOISE = 0.1  # of the spacing; higher forgives curved surfaces, and near misses too

# The columns of an array of planes. After the unit normal come the scatter of the patch across its
# plane, the root mean square way from a place on it to the nearest point, and how far to trust the
# normal, from 0 to 1. That is little at an edge, in a bush, or on one ring of a laser scan.
# The last is how many spacings the point is from the middle of its patch: many, at a rim.
NORMAL, ROUGHNESS, SPACING, TRUST, OFF_CENTRE, COLUMNS = slice(3), 3, 4, 5, 6, 7


def fit_planes(tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """For each of `tree.points`: its plane, (m, COLUMNS), and the rows of its patch, (m, k)."""
    patches, squares = neighbours(tree, min(NEIGHBOURS + 1, len(tree.points)))
    planes = np.empty((len(patches), COLUMNS))
    planes[:, SPACING] = np.sqrt(squares[:, -1] / NEIGHBOURS + ROUNDING)
    _fit_planes(tree.points, patches, planes)
    return planes, patches


@kernel
def _fit_planes(
    points: Matrix[np.float64], patches: Matrix[np.int64], planes: Out[Matrix[np.float64]]
) -> None:
    count = patches.shape[1]
    for i in range(len(patches)):
        sx = sy = sz = xx = yy = zz = xy = xz = yz = 0.0
        for k in range(count):
            j = np.uint64(patches[i, k])
            x, y = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
            z = points[j, 2] - points[i, 2]
            sx, sy, sz = sx + x, sy + y, sz + z
            xx, yy, zz = xx + x * x, yy + y * y, zz + z * z
            xy, xz, yz = xy + x * y, xz + x * z, yz + y * z
        xx, yy, zz = xx - sx * sx / count, yy - sy * sy / count, zz - sz * sz / count
        xy, xz, yz = xy - sx * sy / count, xz - sx * sz / count, yz - sy * sz / count
        total = xx + yy + zz + 1e-300
        xx, yy, zz = xx / total, yy / total, zz / total
        xy, xz, yz = xy / total, xz / total, yz / total
        least, middle = _lower_eigenvalues(xx, yy, zz, xy, xz, yz)
        normal = _null_vector(xx - least, yy - least, zz - least, xy, xz, yz)
        planes[i, 0], planes[i, 1], planes[i, 2] = normal
        planes[i, OFF_CENTRE] = math.sqrt(sx * sx + sy * sy + sz * sz) / count / planes[i, SPACING]
        scale = total / max(count - 3, 1)
        across, width = max(least, 0.0) * scale, THICK**2 * max(middle, 0.0) * scale
        planes[i, ROUGHNESS] = math.sqrt(across)
        planes[i, TRUST] = width / (width + across + (LEAST_NOISE * planes[i, SPACING]) ** 2)


@inlined
def _lower_eigenvalues(
    xx: float, yy: float, zz: float, xy: float, xz: float, yz: float
) -> tuple[float, float]:
    """Of a symmetric 3 × 3 matrix, by the cosine rule for its cubic."""
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    spread = math.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    angle = math.acos(min(max(determinant / (2 * spread**3), -1.0), 1.0)) / 3
    most = mean + 2 * spread * math.cos(angle)
    least = mean + 2 * spread * math.cos(angle + 2 * math.pi / 3)
    return least, 3 * mean - most - least


@inlined
def _null_vector(
    xx: float, yy: float, zz: float, xy: float, xz: float, yz: float
) -> tuple[float, float, float]:
    """Of a singular symmetric matrix: the longest column of its adjugate, at length 1."""
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    x, y, z = (a, ab, ac) if a >= max(b, c) else (ab, b, bc) if b >= c else (ac, bc, c)
    length = math.sqrt(x * x + y * y + z * z)
    if length < 1e-12:  # a line or a point has no normal
        return 0.0, 0.0, 0.0
    return x / length, y / length, z / length
