"""What a kind of code says, so that the rest of the index need not know the kinds."""

import pkgutil
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from importlib import import_module
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from re_dist.core.arrays import Arrays
from re_dist.engine.job import Job
from re_dist.index import codecs
from re_dist.io.rows import Rows
from re_dist.quantisers.protocol import Quantiser
from re_dist.quantisers.settings import Settings
from re_dist.quantisers.trainer import train

NUMBER = r"[1-9][0-9]{0,11}"


def trained_array() -> Any:
    """A field of a codec that is None until it is trained."""
    return field(default=None, compare=False, repr=False, metadata={"trained": True})


@dataclass(frozen=True)
class CodeTraining:
    """The `rows` that a codec will be given, which a progress line calls `seen`.

    If the factory `rotates`, the codec fits that rotation too, into `dims` dimensions if given.
    """

    job: Job
    rows: Rows
    seen: str
    settings: Settings
    rotates: bool
    dims: int | None
    report: dict[str, Any]

    def fit(self, kind: type[Quantiser[Any]], **own: Any) -> Any:
        """A quantiser's model for the rows. Its report joins the index's."""
        quantiser = kind.taken_from(self.settings, metric="l2", sample=None, **own)
        trained = train(self.job, self.rows, quantiser, "codebooks", score_all=False)
        self.report["codebooks"] = trained.report()
        return trained.model


class TrainedCodec(NamedTuple):
    codec: "Codec"
    rotation: np.ndarray | None = None


@dataclass(frozen=True)
class Codec(ABC):
    """A code's settings and, once it is trained, its arrays. Defining a subclass adds the kind."""

    USAGE: ClassVar[str]
    """Its strings, for the message that lists them."""
    LOSSLESS: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def parse(cls, text: str) -> Self | None:
        """From its part of a factory string, or None if that is of another kind."""

    @abstractmethod
    def __str__(self) -> str: ...

    @abstractmethod
    def code_size(self, d: int) -> int: ...

    @abstractmethod
    def train(self, training: CodeTraining) -> TrainedCodec: ...

    @abstractmethod
    def encode(self, points: np.ndarray) -> np.ndarray:
        """(n, code size) bytes, as FAISS lays them out, for about a block of float32 points."""

    @abstractmethod
    def to_faiss(self, d: int, metric: int, quantiser: Any) -> Any:
        """The trained, empty index: an IVF over the centroids in `quantiser`, unless it is None."""

    @abstractmethod
    def from_faiss(self, core: Any) -> Self:
        """With the arrays of an index that `to_faiss` made."""

    @classmethod
    def choices(cls, d: int, training_rows: int) -> list[str]:
        """What the automatic choice may take: factory strings in which `{}` stands for the IVF."""
        return []

    @property
    def subspaces(self) -> int:
        """The m of the OPQm that it can fit, or 0."""
        return 0

    @property
    def words(self) -> int:
        """In each of its books. Training needs as many rows."""
        return 0

    @property
    def needs_lists(self) -> bool:
        return False

    @property
    def by_residual(self) -> bool:
        """Whether, behind lists, it encodes a row's offset from its centroid."""
        return True

    @property
    def fast_scan(self) -> bool:
        return False

    def table_bytes(self) -> int:
        """Of the distances that FAISS works out ahead for each list, under l2."""
        return 0

    def fault(self, d: int, dims: int) -> str | None:
        """Why it cannot take rows of `d` dimensions that reach it with `dims`, if it cannot."""
        return None

    def arrays(self) -> Arrays:
        return {
            name: array for name in self._trained() if (array := getattr(self, name)) is not None
        }

    def having(self, arrays: Arrays) -> Self:
        return replace(self, **{name: arrays[name] for name in self._trained() if name in arrays})

    def _trained(self) -> list[str]:
        return [each.name for each in fields(self) if each.metadata.get("trained")]


def kinds() -> list[type[Codec]]:
    for found in pkgutil.iter_modules(codecs.__path__):
        import_module(f"{codecs.__name__}.{found.name}")
    return sorted(Codec.__subclasses__(), key=lambda kind: kind.USAGE)
