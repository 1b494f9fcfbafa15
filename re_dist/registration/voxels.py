"""Voxel sampling, so that the ground at a scanner's feet counts no more than a far wall."""

import math
from dataclasses import dataclass

import numpy as np

from re_dist.native import Matrix, Out, Vector, kernel

FINEST = 1e-9  # of the source's radius; cubes this small merge only repeated points
CLOSE = 0.15  # to the wanted count, as a share; closer takes more passes
PASSES = 8  # at most, as repeated points may put the count out of reach


@dataclass(frozen=True)
class Voxels:
    """The occupied cubes: the `centres`, (v, 3), of their points, and their `counts`, (v,).

    `owners`, (n,), is the voxel of each point, and `side` the size of a cube.
    """

    centres: np.ndarray
    counts: np.ndarray
    owners: np.ndarray
    side: float


def voxelise(points: np.ndarray, side: float, shift: np.ndarray) -> Voxels:
    """points: (n, 3) float64. `shift`, (3,), moves the grid, in cubes."""
    room = min(len(points), max(1 << 14, len(points) // 16))
    while True:
        keys, slots = np.empty(room, np.int64), np.full(2 << room.bit_length(), -1, np.int32)
        sums, owners = np.zeros((room, 4)), np.empty(len(points), np.int64)
        count = _gather(points, 1 / side, shift, keys, slots, sums, owners)
        if count >= 0:
            return Voxels(sums[:count, :3] / sums[:count, 3:], sums[:count, 3].copy(), owners, side)
        room = min(len(points), 8 * room)


def voxelise_to(
    points: np.ndarray, wanted: int, shift: np.ndarray, side: float | None = None
) -> Voxels:
    """About `wanted` voxels of `points`, (n, 3) around the origin. `side` is a first guess."""
    if wanted >= len(points):
        return voxelise(points, FINEST, shift)
    radius = float(np.median(np.abs(points[:: len(points) // 200 + 1]).max(axis=1)))
    usual = max(5 * radius / math.sqrt(wanted), FINEST)
    side = side if side and usual / 3 < side < 3 * usual else usual
    low, high = 0.0, math.inf
    for _ in range(PASSES):
        voxels = voxelise(points, side, shift)
        excess = len(voxels.counts) / wanted
        if abs(excess - 1) < CLOSE:
            break
        low, high = (side, high) if excess > 1 else (low, side)
        side *= excess**0.7  # the count on a scanned surface falls a little slower than side⁻²
        if not low < side < high:
            side = math.sqrt(low * high)
    return voxels


@kernel
def _gather(
    points: Matrix[np.float64],
    scale: float,
    shift: Vector[np.float64],
    keys: Out[Vector[np.int64]],
    slots: Out[Vector[np.int32]],
    sums: Out[Matrix[np.float64]],
    owners: Out[Vector[np.int64]],
) -> int:
    """Add each point and a 1 to its voxel's `sums`. The count of voxels, or −1 if they do not fit.

    `slots` is a hash table of voxels, whose length is a power of two, and `keys` their hashes.
    """
    count, mask = 0, len(slots) - 1
    for i in range(len(points)):
        key = 0
        for axis in range(3):
            place = min(max(points[i, axis] * scale + shift[axis], -1e18), 1e18)
            key = (key + math.floor(place)) * 0x2545F4914F6CDD1D
            key ^= (key >> 32) & 0xFFFFFFFF  # with its sign, a key and its negative would meet
        slot = key & mask
        while slots[slot] >= 0 and keys[slots[slot]] != key:
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            if count == len(keys):
                return -1
            slots[slot], keys[count] = count, key
            count += 1
        owner = owners[i] = slots[slot]
        for axis in range(3):
            sums[owner, axis] += points[i, axis]
        sums[owner, 3] += 1
    return count
