"""The two halves of a step of the polish: its normal equations, and the move that solves them."""

import math

import numpy as np

from re_dist.native import Matrix, Out, Vector, inlined, kernel, reordered_kernel
from re_dist.registration.planes import LEAST_NOISE, ROUGHNESS, SPACING, TRUST

FACING = 0.7  # squared sine between normals that quarters a match; higher heeds more wrong ones
RIM = 1.0  # spacings aside of its match, past which a point has left the target
DAMPING = 3e-5  # lower follows fainter structure, and lets noise move a pose that is free


@reordered_kernel
def linearise(
    moved: Matrix[np.float64],
    own: Matrix[np.float64],
    matrix: Matrix[np.float64],
    goals: Matrix[np.float64],
    planes: Matrix[np.float64],
    found: Vector[np.int64],
    kept: Vector[np.bool_],
    radius: float,
    grip: float,
    system: Out[Matrix[np.float64]],
    residual: Out[Matrix[np.float64]],
) -> float:
    """Fill `system`, (6, 7), with the normal equations of a small rotation and shift: the upper
    triangle, and the right side in the last column. Returns the weighted mean square.

    `own` are the planes of the `moved` points before `matrix`. `residual`, (n, 3), gets the way
    from each point to its plane, as far as the match counts.
    """
    system[:] = 0.0
    total = error = 0.0
    for i in range(len(moved)):
        j = np.uint64(found[i])
        x, y, z = moved[i, 0], moved[i, 1], moved[i, 2]
        dx, dy, dz = goals[j, 0] - x, goals[j, 1] - y, goals[j, 2] - z
        a, b, c = _rotated(matrix, own[i, 0], own[i, 1], own[i, 2])
        cosine = a * planes[j, 0] + b * planes[j, 1] + c * planes[j, 2]
        # The mean of the two normals is exact on a sphere, where either one alone is not.
        mine, theirs = math.copysign(own[i, TRUST], cosine), planes[j, TRUST]
        a = mine * a + theirs * planes[j, 0]
        b = mine * b + theirs * planes[j, 1]
        c = mine * c + theirs * planes[j, 2]
        scale = 1 / math.sqrt(a * a + b * b + c * c + 1e-30)
        a, b, c = a * scale, b * scale, c * scale
        across, square = a * dx + b * dy + c * dz, dx * dx + dy * dy + dz * dz

        spacing = planes[j, SPACING]
        noise = own[i, ROUGHNESS] ** 2 + planes[j, ROUGHNESS] ** 2 + (LEAST_NOISE * spacing) ** 2
        beyond = max(math.sqrt(max(square - across * across, 0.0)) - RIM * spacing, 0.0)
        width = 4 * noise + radius * radius
        near = width / (width + across * across + beyond * beyond / 4)  # Geman–McClure's, rooted
        facing = FACING / (FACING + 1 - cosine * cosine)
        share = kept[i] * (near * facing) ** 2
        weight = share / width
        total += weight
        error += weight * (across * across + grip * square)
        pull = share * across
        residual[i, 0], residual[i, 1], residual[i, 2] = pull * a, pull * b, pull * c
        _add_plane(system, weight, (y * c - z * b, z * a - x * c, x * b - y * a, a, b, c, across))
        _add_point(system, weight * grip, x, y, z, dx, dy, dz)
    for k in range(6):
        system[k, k] += DAMPING * total + 1e-100
    return error / (total + 1e-100)


@inlined
def _add_plane(system: np.ndarray, weight: float, row: tuple[float, ...]) -> None:
    for k in range(6):
        for m in range(7):
            system[k, m] += weight * row[k] * row[m]


@inlined
def _add_point(
    system: np.ndarray, weight: float, x: float, y: float, z: float, dx: float, dy: float, dz: float
) -> None:
    """The three planes x, y and z at once."""
    wx, wy, wz = weight * x, weight * y, weight * z
    system[0, 0] += wy * y + wz * z
    system[1, 1] += wx * x + wz * z
    system[2, 2] += wx * x + wy * y
    system[0, 1] -= wx * y
    system[0, 2] -= wx * z
    system[1, 2] -= wy * z
    system[0, 4] -= wz
    system[0, 5] += wy
    system[1, 3] += wz
    system[1, 5] -= wx
    system[2, 3] -= wy
    system[2, 4] += wx
    system[0, 6] += wy * dz - wz * dy
    system[1, 6] += wz * dx - wx * dz
    system[2, 6] += wx * dy - wy * dx
    for k, way in enumerate((dx, dy, dz)):
        system[3 + k, 3 + k] += weight
        system[3 + k, 6] += weight * way


@kernel
def move(
    system: Out[Matrix[np.float64]],
    matrix: Out[Matrix[np.float64]],
    points: Matrix[np.float64],
    moved: Out[Matrix[np.float64]],
) -> float:
    """Solve `system`, take that step with `matrix`, (4, 4), and move `points`. The step's length.

    In NumPy this costs more than matching a few hundred points.
    """
    for k in range(6):
        for row in range(k + 1, 6):
            for m in range(row, 7):
                system[row, m] -= system[k, row] * system[k, m] / system[k, k]
    length = 0.0
    for k in range(5, -1, -1):
        for m in range(k + 1, 6):
            system[k, 6] -= system[k, m] * system[m, 6]
        system[k, 6] /= system[k, k]
        length += system[k, 6] ** 2
    if not length < 1e100:
        return 0.0
    # Cayley's form is a true rotation at any size.
    a, b, c = system[0, 6] / 2, system[1, 6] / 2, system[2, 6] / 2
    scale = 2 / (1 + a * a + b * b + c * c)
    for k in range(4):
        x, y, z = matrix[0, k], matrix[1, k], matrix[2, k]
        u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
        matrix[0, k] += scale * (u + b * w - c * v)
        matrix[1, k] += scale * (v + c * u - a * w)
        matrix[2, k] += scale * (w + a * v - b * u)
    for k in range(3):
        matrix[k, 3] += system[3 + k, 6]
    for i in range(len(points)):
        x, y, z = _rotated(matrix, points[i, 0], points[i, 1], points[i, 2])
        moved[i, 0], moved[i, 1], moved[i, 2] = x + matrix[0, 3], y + matrix[1, 3], z + matrix[2, 3]
    return math.sqrt(length)


@inlined
def _rotated(matrix: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z,
    )
