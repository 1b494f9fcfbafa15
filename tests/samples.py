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
