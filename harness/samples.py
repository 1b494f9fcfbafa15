"""The files that the examples in the docs and in `--help` name."""

import numpy as np
from PIL import Image
from scipy.ndimage import uniform_filter1d


def write_samples():
    """Into the working folder."""
    rng = np.random.default_rng(0)
    np.save("vectors.npy", rng.random((1100, 16), np.float32))
    np.savetxt("gone.txt", [3, 14, 159], "%d")
    x, y = rng.uniform(-1, 1, (2, 300))
    surface = np.column_stack([x, y, np.sin(2 * x + 1) * y**2 + x * y])
    np.savetxt("model.xyz", surface)
    np.savetxt("scan.xyz", surface + 0.05)
    np.savetxt("pairs.csv", ["scan.xyz,model.xyz", "model.xyz,scan.xyz"], "%s")
    squares = np.kron(rng.random((10, 10)) < 0.3, np.full((10, 10), 255.0))
    Image.fromarray(uniform_filter1d(squares, 5).astype(np.uint8)).save("shaken.png")


def far_clusters():
    """19,700 normal rows and 12 far clusters of 25; and queries near the far ones."""
    rng = np.random.default_rng(0)
    rows, centres = rng.normal(size=(20_240, 16)), 60 * rng.normal(size=(12, 16))
    rows[19_700:] += centres[np.arange(540) % 12]
    return rng.permutation(rows[:20_000]).astype("f"), rows[20_000:].astype("f")


def sorted_groups():
    """400 groups of 1,000 rows, one after another."""
    rng = np.random.default_rng(0)
    centres = np.repeat(4 * rng.standard_normal((400, 16), "f"), 1000, axis=0)
    return centres + rng.standard_normal(centres.shape, "f")
