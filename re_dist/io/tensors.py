"""The arrays of machine-learning libraries, as NumPy or SciPy has them. None is imported here."""

import re
import sys
from typing import Any

import numpy as np

from re_dist.common.bfloat16 import bfloat16, is_bfloat16
from re_dist.errors import InputError

_NARROW = re.compile(r"\b(bfloat16|float[468]_\w+|u?int[124])\b")
"""The names of the types that ml_dtypes adds to NumPy, for JAX and TensorFlow."""


def untensored(source: Any) -> Any:
    """A tensor's values, or float32 for a type that rows cannot have. All else is returned as is.

    A dense tensor on the CPU shares its memory. A list of tensors becomes one of arrays.
    The masked values of a masked array become NaN, so that they are refused as missing.
    """
    if isinstance(source, list | tuple):
        if source and (_is_tensor(source[0]) or _is_narrow(source[0]) or np.ma.isMA(source[0])):
            return [untensored(row) for row in source]
    elif np.ma.isMA(source) and source.dtype.kind in "biufO" and np.ma.is_masked(source):
        return np.where(source.mask, np.float64("nan"), source.data)
    elif _is_tensor(source):
        return _from_torch(source)
    elif _is_narrow(source):
        source = np.asanyarray(source)
        return source if is_bfloat16(source.dtype) else source.astype(np.float32)
    return source


def _is_narrow(source: Any) -> bool:
    kind = getattr(source, "dtype", None)
    return not getattr(kind, "names", None) and bool(_NARROW.search(str(kind)))


def _is_tensor(source: Any) -> bool:
    return isinstance(source, getattr(sys.modules.get("torch"), "Tensor", ()))


def _from_torch(tensor: Any) -> Any:
    torch = sys.modules["torch"]
    try:
        tensor = tensor.detach().cpu()
        if tensor.layout != torch.strided:
            return _from_sparse(tensor.to_sparse_coo().coalesce())
        if tensor.is_quantized:
            tensor = tensor.dequantize()
        elif tensor.dtype == torch.bfloat16:
            return tensor.view(torch.int16).numpy(force=True).view(bfloat16())
        elif tensor.is_floating_point() and _is_narrow(tensor):
            tensor = tensor.float()
        return tensor.numpy(force=True)
    except (RuntimeError, TypeError) as error:  # as from one that is ragged, or holds no data
        raise InputError(f"the tensor has no values that NumPy can hold ({error})") from None


def _from_sparse(tensor: Any) -> Any:
    from scipy.sparse import coo_array

    if tensor.sparse_dim() != 2 or tensor.dense_dim():
        return _from_torch(tensor.to_dense())
    values = _from_torch(tensor.values())
    values = values.astype(np.float32) if values.itemsize == 2 else values  # SciPy has none
    return coo_array((values, tuple(tensor.indices().numpy())), shape=tuple(tensor.shape))
