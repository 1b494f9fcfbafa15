"""bfloat16, in which rows stay at half the size of float32. NumPy gets it from ml_dtypes."""

import numpy as np


def bfloat16() -> np.dtype:
    import ml_dtypes

    return np.dtype(ml_dtypes.bfloat16)


def is_bfloat16(dtype: object) -> bool:
    return str(dtype) == "bfloat16"


def widened(rows: np.ndarray) -> np.ndarray:
    """In a type of NumPy's own, which files can hold. No value changes."""
    return rows.astype(np.float32) if is_bfloat16(rows.dtype) else rows
