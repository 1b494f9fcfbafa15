"""A starting pose, from a file or an array."""

from typing import Any

import numpy as np

from re_dist.errors import InputError
from re_dist.registration.clouds import LARGEST, load_array

# A rotation typed with two decimals passes, and a scale of 2% does not.
ROUNDED = 0.015


def load_start(source: Any) -> np.ndarray | None:
    """(4, 4), from a rigid transform that may lack its last row."""
    if source is None:
        return None
    name, values = load_array(source, "init", None)
    if values.shape not in ((3, 4), (4, 4)) or values.dtype.kind not in "fiu":
        raise InputError(f"a starting pose is 4 x 4 numbers, and this is {values.shape}", at=name)
    matrix = np.eye(4)
    matrix[: len(values)] = values
    if not (np.abs(matrix) <= LARGEST).all():
        raise InputError("a starting pose must be finite", at=name)
    if not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-6):
        raise InputError("the last row must be 0 0 0 1; is the matrix transposed?", at=name)
    rotation = matrix[:3, :3]
    if np.abs(np.linalg.svd(rotation, compute_uv=False) - 1).max() > ROUNDED:
        raise InputError("scales or shears, and a starting pose may only rotate and shift", at=name)
    if np.linalg.det(rotation) < 0:
        raise InputError("is a reflection, and a starting pose may only rotate and shift", at=name)
    return matrix
