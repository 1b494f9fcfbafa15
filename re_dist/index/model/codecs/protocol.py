"""What a kind of code says, so that the rest of the index need not know the kinds."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import faiss
import numpy as np

from re_dist.engine.job import Job
from re_dist.index.model.part import Part
from re_dist.index.model.queries import QuerySample
from re_dist.io.rows import Rows
from re_dist.quantisers.protocol import Quantiser
from re_dist.quantisers.settings import Settings
from re_dist.quantisers.trainer import train
from re_dist.vectors.search import one_thread


@dataclass(frozen=True)
class CodeTraining:
    """The `rows` that a codec will be given, which a progress line calls `seen`.

    If the factory `rotates`, the codec fits that rotation too, into `dims` dimensions if given.
    `stage` names its checkpoints.
    """

    job: Job
    stage: str
    rows: Rows
    seen: str
    metric: str
    settings: Settings
    report: dict[str, Any]
    rotates: bool = False
    dims: int | None = None

    def fit(self, kind: type[Quantiser[Any]], **own: Any) -> Any:
        """A quantiser's model for the rows. Its report joins the index's."""
        metric = "ip" if self.metric == "ip" else "l2"  # residuals are never scaled
        quantiser = kind.taken_from(self.settings, metric=metric, sample=None, **own)
        trained = train(self.job, self.rows, quantiser, self.stage, names_outliers=False)
        self.report["codebooks"] = trained.report()
        return trained.model


@dataclass(frozen=True)
class Block:
    """About a block of float32 `points` to encode, after any rotation.

    `targets` are what the codes must describe: the points, or their offsets from the centroids of
    their `lists`. `core` gives the empty FAISS index that the codes are for.
    """

    points: np.ndarray
    lists: np.ndarray
    centroids: np.ndarray | None
    core: Callable[[], Any]

    @cached_property
    def targets(self) -> np.ndarray:
        return self.points if self.centroids is None else self.points - self.centroids[self.lists]


class SearchWork(NamedTuple):
    """About the nanoseconds that FAISS takes in a batch: once a query, a list and a row.

    The numbers were fitted on one processor, and only their ratios matter.
    """

    query: float
    list: float
    row: float


class TrainedCodec(NamedTuple):
    codec: "Codec"
    rotation: np.ndarray | None = None


@dataclass(frozen=True)
class Codec(Part):
    """A kind of code. A refinement is a second one."""

    LOSSLESS: ClassVar[bool] = False
    REFINES: ClassVar[bool] = False
    """Whether it may re-rank what another code finds."""
    WEIGHS: ClassVar[bool] = False
    """Whether it has a `for_search` of its own."""
    ONE_LIST: ClassVar[bool] = False
    """Whether a factory with no IVF gets one of a single list."""
    SCANS_NEGATIVE_IDS: ClassVar[bool] = True
    """Whether FAISS's fast scan of it finds rows whose ids are negative."""

    @abstractmethod
    def code_size(self, d: int) -> int: ...

    def train(self, training: CodeTraining) -> TrainedCodec:
        return TrainedCodec(self)

    def sketched(self, targets: np.ndarray) -> Self:
        """Fitted in a moment, for a trial of the automatic choice, to a few targets."""
        return self

    def encode(self, block: Block) -> np.ndarray:
        """(n, code size) bytes, as FAISS lays them out. Unless a kind knows better, FAISS's own."""
        core, lists = block.core(), block.lists.astype(np.int64)
        with one_thread():
            if not isinstance(core, faiss.IndexIVF):
                return core.sa_encode(block.points)
            codes = np.zeros((len(lists), core.code_size), np.uint8)
            core.encode_vectors(len(lists), *map(faiss.swig_ptr, (block.points, lists, codes)))
        return codes

    def decode(self, codes: np.ndarray, core: Any, number: int) -> np.ndarray:
        """The points that codes stand for, in the list with this `number` of a stored IVF."""
        if self.fast_scan:  # whose own decoding crashes once it has been stored
            targets = (core.pq if hasattr(core, "pq") else core.aq).decode(codes)
            return targets + core.quantizer.reconstruct(number) if core.by_residual else targets
        named = np.frombuffer(number.to_bytes(core.coarse_code_size(), "little"), np.uint8)
        return core.sa_decode(np.hstack([np.tile(named, (len(codes), 1)), codes]))

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """As it compares them with its codewords. It is trained on such rows, and encodes them."""
        return points

    def scaled_queries(self, queries: np.ndarray) -> np.ndarray:
        """With the inner products that they had, for `scaled` rows."""
        return queries

    def nearest_values(self, block: Block) -> np.ndarray | None:
        """What the targets' nearest codes decode to, if training has any bearing on that."""
        return None

    @abstractmethod
    def to_faiss(self, d: int, metric: int, quantiser: Any) -> Any:
        """The trained, empty index: an IVF over the centroids in `quantiser`, unless it is None."""

    @classmethod
    def choices(cls, d: int, training_rows: int, metric: str) -> list[str]:
        """What the automatic choice may take: factory strings in which `{}` stands for the IVF."""
        return []

    @property
    def subspaces(self) -> int:
        """The m of the OPQm that it can fit, or 0."""
        return 0

    @property
    def codewords(self) -> int:
        """In each of its codebooks. Training needs as many rows."""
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

    @property
    def scanned_codebooks(self) -> int:
        """The tables whose entries fast scan adds up for a row."""
        return 0

    def model_bytes(self, d: int) -> int:
        return 4 * d * self.codewords

    def search_work(self, d: int, metric: str) -> SearchWork:
        return SearchWork(0, 0, 2 + 0.17 * d)

    def table_bytes(self) -> int:
        """Of the distances that FAISS works out ahead for each list, under l2."""
        return 0

    def fault(self, d: int, dims: int, metric: str) -> str | None:
        """Why it cannot take rows of `d` dimensions that reach it with `dims`, if it cannot."""
        return None

    def refits(self, uneven: bool) -> list[str]:
        """The ways to refit it that are worth a trial, on rows that are `uneven` or are not."""
        return []

    def refitted(self, targets: np.ndarray, way: str) -> Self:
        """With what leaves these targets the least error, if it knows that `way`."""
        return self

    def calibrated(self, block: Callable[[int], Block]) -> Self:
        """With what can be fitted only to finished codes. `block` gives so many sample rows."""
        return self

    def for_search(self, held: QuerySample, block: Block) -> tuple[Self, dict[str, Any] | None]:
        """Choosing its codes for search, if that finds more; and a report, if it tried.

        `block` is that of the base rows.
        """
        return self, None
