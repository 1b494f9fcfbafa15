"""What kernels are written in. Nothing here imports Numba, which only the compiler needs."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from re_dist.native.signatures import Fields


class Source:
    """A function for Numba. With `fastmath`, it may reorder arithmetic."""

    def __init__(self, function: Callable[..., Any], fastmath: bool = False) -> None:
        self.function, self.fastmath = function, fastmath
        self.__doc__ = function.__doc__

    def uses(self) -> dict[str, Any]:
        """The globals that it names."""
        known = self.function.__globals__
        return {name: known[name] for name in self.function.__code__.co_names if name in known}


@dataclass(frozen=True)
class Intrinsic:
    """Stands for a Numba intrinsic, until a kernel that uses it is compiled."""

    module: str
    name: str


def inlined(function: Callable[..., Any]) -> Any:
    """Marks a function that only kernels call. Its types follow from theirs."""
    return Source(function)


def intrinsics_of(module: str) -> Callable[[str], Any]:
    return lambda name: Intrinsic(module, name)


def digest(source: Source, signature: Fields) -> str:
    """Changes with whatever goes into its code, so a stale object is never loaded."""
    parts = {*_parts(source), _folder_digest(Path(__file__).parent)}
    parts.add(repr(list(signature.leaves())))
    return hashlib.sha256("\n".join(sorted(parts)).encode()).hexdigest()[:16]


def _parts(source: Source) -> Iterator[str]:
    yield _file_digest(Path(source.function.__code__.co_filename))
    for name, value in source.uses().items():
        if isinstance(value, Source):
            yield from _parts(value)
        elif isinstance(value, Intrinsic):
            yield _intrinsics_digest(value.module.rpartition(".")[0])
        elif isinstance(value, int | float | tuple | np.number):
            yield f"{name} = {np.asarray(value).tolist()}"


@cache
def _intrinsics_digest(package: str) -> str:
    spec = find_spec(package)
    assert spec is not None and spec.origin is not None
    return _folder_digest(Path(spec.origin).parent)


@cache
def _folder_digest(folder: Path) -> str:
    return " ".join(map(_file_digest, sorted(folder.glob("*.py"))))


@cache
def _file_digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
