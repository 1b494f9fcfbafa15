"""The compiled steps that act on each pixel between two Fourier transforms."""

import numpy as np

from re_dist.native import (
    Array3,
    Array4,
    Matrix,
    Out,
    Vector,
    reordered_kernel,
)

DATA_PENALTY = 0.05  # well below 1, which lets the unknown margin settle quickly


@reordered_kernel
def keep_edges(image: Matrix[np.float32], threshold: float, edges: Out[Array3[np.float32]]) -> None:
    """edges: (2, h, w) ← differences across and down, zero where |∇I|² is below `threshold`."""
    height, width = image.shape
    least = np.float32(threshold)
    for i in range(height):
        row, below, across, down = image[i], image[(i + 1) % height], edges[0, i], edges[1, i]
        for j in range(width - 1):
            across[j] = row[j + 1] - row[j]
        across[-1] = row[0] - row[-1]
        for j in range(width):
            u, v = across[j], below[j] - row[j]
            kept = np.float32(u * u + v * v >= least)
            across[j], down[j] = u * kept, v * kept


@reordered_kernel
def pull_towards(
    image: Matrix[np.float32],
    edges: Array3[np.float32],
    penalty: float,
    anchor: float,
    darkest: float,
    out: Out[Matrix[np.float32]],
) -> None:
    """out ← penalty·∇ᵀedges + anchor·(image, zero where its square is below `darkest`)."""
    height, width = image.shape
    a, b, least = np.float32(penalty), np.float32(anchor), np.float32(darkest)
    for i in range(height):
        row, across, down, above, line = image[i], edges[0, i], edges[1, i], edges[1, i - 1], out[i]
        line[0] = across[-1]
        for j in range(width - 1):
            line[j + 1] = across[j]
        for j in range(width):
            kept = row[j] * np.float32(row[j] * row[j] >= least)
            line[j] = a * (line[j] - across[j] + above[j] - down[j]) + b * kept


@reordered_kernel
def divide(
    pull: Out[Matrix[np.complex64]],
    matched: Matrix[np.complex64],
    power: Matrix[np.float32],
    laplacian: Matrix[np.float32],
    penalty: float,
    anchor: float,
) -> None:
    a, b = np.float32(penalty), np.float32(anchor)
    for i in range(pull.shape[0]):
        for j in range(pull.shape[1]):
            scale = np.float32(1) / (power[i, j] + a * laplacian[i, j] + b)
            total = pull[i, j] + matched[i, j]
            pull[i, j] = complex(total.real * scale, total.imag * scale)


@reordered_kernel
def split_data(
    model: Out[Array3[np.float32]],
    blurred: Array3[np.float32],
    dual: Out[Array3[np.float32]],
    outlier: float,
) -> None:
    """model ← the next target for I ⊗ k. Outside the frame there are no data to move it."""
    channels, height, width = blurred.shape
    share, limit = np.float32(1 / (1 + DATA_PENALTY)), np.float32(outlier / DATA_PENALTY)
    for c in range(channels):
        for i in range(height):
            fitted, seen, carried = model[c, i], blurred[c, i], dual[c, i]
            for j in range(width):
                move = min(max((seen[j] - fitted[j] - carried[j]) * share, -limit), limit)
                fitted[j] += carried[j] + move + move
                carried[j] = -move


@reordered_kernel
def split_edges(
    image: Array3[np.float32],
    duals: Out[Array4[np.float32]],
    edges: Out[Array4[np.float32]],
    shrinkage: float,
    size: Out[Vector[np.float32]],
) -> None:
    """edges ← the next target for ∇I. Channels shrink together, which avoids colour fringes."""
    channels, height, width = image.shape
    cut = np.float32(shrinkage * np.sqrt(channels))
    for i in range(height):
        for j in range(width):
            size[j] = 1e-12
        for c in range(channels):
            row, below = image[c, i], image[c, (i + 1) % height]
            across, down = duals[0, c, i], duals[1, c, i]
            for j in range(width - 1):
                across[j] += row[j + 1] - row[j]
            across[-1] += row[0] - row[-1]
            for j in range(width):
                down[j] += below[j] - row[j]
                size[j] += across[j] * across[j] + down[j] * down[j]
        for j in range(width):
            size[j] = min(cut / np.sqrt(size[j]), np.float32(1))
        for axis in range(2):
            for c in range(channels):
                dual, split = duals[axis, c, i], edges[axis, c, i]
                for j in range(width):
                    removed = dual[j] * size[j]
                    split[j] = dual[j] - removed - removed
                    dual[j] = removed


@reordered_kernel
def split_range(
    image: Out[Array3[np.float32]], duals: Out[Array3[np.float32]], edges: Array4[np.float32]
) -> None:
    """image ← the next target for I, plus ∇ᵀedges."""
    channels, height, width = image.shape
    for c in range(channels):
        for i in range(height):
            row, dual = image[c, i], duals[c, i]
            across, down, above = edges[0, c, i], edges[1, c, i], edges[1, c, i - 1]
            for j in range(width):
                value = row[j] + dual[j]
                inside = min(max(value, np.float32(0)), np.float32(1))
                dual[j] = value - inside
                row[j] = inside - dual[j] - across[j] + above[j] - down[j]
            row[0] += across[-1]
            for j in range(width - 1):
                row[j + 1] += across[j]
