"""The annotations of a kernel's arguments, which fix the types that it is compiled for."""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

Element = TypeVar("Element", bound=np.generic)
Value = TypeVar("Value")

Vector = Annotated[NDArray[Element], 1]
Matrix = Annotated[NDArray[Element], 2]
Array3 = Annotated[NDArray[Element], 3]
Array4 = Annotated[NDArray[Element], 4]

Out = Annotated[Value, "written"]
"""An array that the kernel may change, or a named tuple of them. Others are read-only."""

Real = np.floating
"""A kernel with such arrays is compiled twice: for all of them float32, and all float64."""


class Array(NamedTuple):
    dtype: np.dtype
    axes: int
    written: bool

    def __str__(self) -> str:
        return f"a contiguous {self.axes}-D array of {self.dtype}"


class Fields(NamedTuple):
    """A named tuple of the class `kind`, or the arguments of a function."""

    kind: Any
    layouts: dict[str, Any]

    def leaves(self, prefix: str = "") -> Iterator[tuple[str, Any]]:
        for name, layout in self.layouts.items():
            if isinstance(layout, Fields):
                yield from layout.leaves(f"{prefix}{name}.")
            else:
                yield prefix + name, layout


def signatures(function: Any) -> list[Fields]:
    """Its arguments in each precision that it is compiled for."""
    single, double = (_fields(function, real, False) for real in (np.float32, np.float64))
    return [single] if single == double else [single, double]


def _fields(owner: Any, real: type, written: bool) -> Fields:
    hints = get_type_hints(owner, include_extras=True)
    hints.pop("return", None)
    return Fields(owner, {name: _layout(hint, real, written) for name, hint in hints.items()})


def _layout(hint: Any, real: type, written: bool) -> Any:
    kind, *notes = get_args(hint) if get_origin(hint) is Annotated else (hint,)
    written = written or "written" in notes
    if kind in (int, float, bool):
        return kind
    if hasattr(kind, "_fields"):
        return _fields(kind, real, written)
    if not notes or not isinstance(notes[0], int):
        raise TypeError(f"a kernel cannot take {hint}; use Vector, Matrix, Array3 or Array4")
    element = get_args(kind)[-1]
    element = (get_args(element) or (element,))[0]  # NumPy's alias may or may not be expanded
    return Array(np.dtype(real if element is Real else element), notes[0], written)
