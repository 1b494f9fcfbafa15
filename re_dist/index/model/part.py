"""What transforms, coarse quantisers and codecs share: a part of a factory string, and arrays."""

import pkgutil
from abc import ABC
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from importlib import import_module
from typing import Any, ClassVar, Self

import faiss
import numpy as np

from re_dist.common.arrays import Arrays

NUMBER = r"[1-9][0-9]{0,11}"


def trained_array(stored_as: str = "") -> Any:
    """A field that is None until it is trained. No two parts of an index may share its name."""
    return field(default=None, compare=False, repr=False, metadata={"trained": stored_as})


@dataclass(frozen=True)
class Part(ABC):
    """A part's settings and, once it is trained, its arrays. Its `str` is what `parse` takes."""

    USAGE: ClassVar[str]
    """Its strings, for the message that lists them. Defining a subclass with one adds the kind."""

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """From its part of a factory string, or None if that is of another kind."""
        return None

    def from_faiss(self, theirs: Any, /) -> Self:
        """With the arrays of what `to_faiss` made. A coarse quantiser is given the whole IVF."""
        return self

    def encoder_arrays(self) -> Arrays:
        """What encoding needs and FAISS's file lacks. It is stored beside that, for `having`."""
        return {}

    def arrays(self) -> Arrays:
        own = {key: getattr(self, name) for key, name in self._trained().items()}
        return self.encoder_arrays() | {k: array for k, array in own.items() if array is not None}

    def having(self, arrays: Arrays) -> Self:
        return replace(
            self, **{name: arrays[k] for k, name in self._trained().items() if k in arrays}
        )

    def __getstate__(self) -> dict[str, Any]:
        """What it has cached does not travel."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _trained(self) -> dict[str, str]:
        """The fields of its arrays, by their stored names."""
        trained = (each for each in fields(self) if "trained" in each.metadata)
        return {each.metadata["trained"] or each.name: each.name for each in trained}


def kinds(protocol: Any) -> list[Any]:
    """The kinds in the folder of a part's `protocol`, and any that a program has defined."""
    folder = import_module(protocol.__module__.rpartition(".")[0])
    for found in pkgutil.iter_modules(folder.__path__):
        import_module(f"{folder.__name__}.{found.name}")
    named = (kind for kind in _descendants(protocol) if "USAGE" in vars(kind))
    return sorted(named, key=lambda kind: kind.USAGE)


def parsed(protocol: Any, text: str) -> Any:
    """The part that `text` names, or None if no kind of this `protocol` takes it."""
    return next(filter(None, (kind.parse(text) for kind in kinds(protocol))), None)


def faiss_metric(metric: str) -> int:
    return faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT


def as_float32(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def _descendants(parent: Any) -> Iterator[Any]:
    for kind in parent.__subclasses__():
        yield from (kind, *_descendants(kind))
