"""What a quantiser says, so that training, encoding, saving and loading are written once."""

import hashlib
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from importlib import import_module
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from re_dist import quantisers
from re_dist.common.arrays import Arrays
from re_dist.common.checks import require_choice
from re_dist.core.schedule import Schedule, algorithm2
from re_dist.core.sharded import Problem
from re_dist.engine.job import Job
from re_dist.engine.table import ShardedTable
from re_dist.errors import Arg, BadSetting
from re_dist.io.rows import Rows
from re_dist.quantisers.settings import Settings
from re_dist.vectors.metric import on_metric
from re_dist.vectors.outliers import Outliers
from re_dist.vectors.statistics import DataStatistics, draw, gather


@dataclass(frozen=True)
class Model(ABC):
    """A trained quantiser. Each field is an array of floats, stored as NAME.npy, or None."""

    AXES: ClassVar[tuple[int, ...]]
    """Of each field, in order."""

    def __reduce__(self) -> tuple[Any, ...]:
        """What it has cached does not travel."""
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    @property
    @abstractmethod
    def d(self) -> int: ...

    @property
    @abstractmethod
    def code_shape(self) -> tuple[int, int]:
        """How many numbers make a code, and how many values each can take."""

    @abstractmethod
    def encode(self, rows: np.ndarray) -> np.ndarray:
        """(n,) int32 labels or (n, M) uint8 codes of about a block of rows, on this thread."""

    @abstractmethod
    def decode(self, codes: np.ndarray) -> np.ndarray: ...

    def is_whole(self) -> bool:
        """Whether arrays that were read from a folder belong together."""
        return True


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What the settings come to for rows of one shape. The report shows it.

    The schedule's steps see `early_rows` rows, and the plain ones all.
    """

    steps: int
    mu0: float
    max_iter: int
    tol: float
    early_rows: int

    @property
    def schedule(self) -> Schedule:
        return algorithm2(self.steps, self.mu0)


class Memory(NamedTuple):
    """Bytes that a worker needs beside the rows: for a step's tables, and for each row's state."""

    tables: int
    row: int


class QuantiserProblem(Problem[Any, Any], Protocol):
    def model(self, parameters: Any) -> Model: ...


@dataclass(frozen=True)
class TrainingRun:
    """One start, and the problem that takes it on. `name` ends the names of its checkpoints.

    A large `start` is a function that gives it, so that nobody need hold it through the steps.
    `early` is the problem for the plan's early rows, where it is another. `chosen` is what the
    report should say of this run beside the plan.
    """

    name: str
    problem: QuantiserProblem
    start: Any
    early: QuantiserProblem | None = None
    chosen: dict[str, Any] = field(default_factory=dict)


OwnPlan = TypeVar("OwnPlan", bound=Plan)


@dataclass
class Setup(Generic[OwnPlan]):
    """What a quantiser draws its starts from.

    `best` is the best `Trained` of the runs so far. Any `outliers` weigh nothing in the table.
    """

    job: Job
    stage: str
    table: ShardedTable
    stats: DataStatistics
    plan: OwnPlan
    outliers: Outliers | None = None
    best: Any = None

    def pool(self, count: int, seed: int) -> np.ndarray:
        """Up to `count` random rows for the driver: shuffled, normalised, and in float32."""

        def drawn() -> Arrays:
            rng = np.random.default_rng([seed, 2])
            rows, weights = gather(self.table, draw(rng, self.table.n, count))
            if (weights < weights.max()).any():  # the same number again, each by its weight
                rows = rng.choice(rows, len(rows), p=weights / weights.sum())
            rows = rng.permutation(rows)
            return {"rows": self.stats.normalisation.apply(rows).astype(np.float32, copy=False)}

        return self.job.once(f"{self.stage}-pool", drawn)["rows"]


@dataclass(frozen=True, kw_only=True)
class Quantiser(Settings, ABC, Generic[OwnPlan]):
    """A kind of quantiser with its settings. Defining a subclass makes its folders readable."""

    COMMAND: ClassVar[str]
    MODEL: ClassVar[type[Model]]
    STARTS: ClassVar[tuple[str, ...]] = ("auto",)
    FITS_OUTLIERS: ClassVar[bool] = False
    """Whether its runs also fit the outliers that a setup has set aside."""

    init: str | np.ndarray = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.init, str):
            require_choice("init", self.init, self.STARTS)
        else:
            object.__setattr__(self, "init", _given_start(self.init, self.STARTS))

    @abstractmethod
    def check(self, n: int, d: int) -> None:
        """Refuse rows of this shape, before any worker starts."""

    @abstractmethod
    def plan(self, n: int, d: int) -> OwnPlan: ...

    @abstractmethod
    def memory(self, plan: OwnPlan, rows: Rows, threads: int) -> Memory: ...

    @abstractmethod
    def runs(self, setup: Setup[OwnPlan]) -> Iterator[TrainingRun]:
        """Each is trained and scored before the next is asked for. The best is kept."""

    @staticmethod
    def on_metric(rows: Rows, metric: str) -> Rows:
        """The rows as its models see them."""
        return on_metric(rows, metric)

    def to_fit(self, rows: Rows) -> Rows:
        """Rows that stand for these in training."""
        return rows

    def as_measured(self, model: Any) -> Model:
        """The model whose codes give a run's error."""
        return model

    def describe(self, table: ShardedTable, model: Any) -> dict[str, Any]:
        """What else the report should say of a trained model on these rows."""
        return {}

    def warnings_for(self, model: Any) -> list[str]:
        """Warnings about a trained model."""
        return []

    def as_json(self) -> dict[str, Any]:
        """A given start appears as its digest."""
        if isinstance(self.init, str):
            return super().as_json()
        digest = hashlib.sha256(self.init.data).hexdigest()[:16]
        return super().as_json() | {"init": f"given, sha256 {digest}"}


def quantiser_for(command: Any) -> type[Quantiser[Any]] | None:
    for found in pkgutil.iter_modules(quantisers.__path__):
        if found.ispkg:
            import_module(f"{quantisers.__name__}.{found.name}.quantiser")
    return next((kind for kind in Quantiser.__subclasses__() if command == kind.COMMAND), None)


def _given_start(init: Any, names: tuple[str, ...]) -> np.ndarray:
    try:
        start = np.ascontiguousarray(init, np.float64)
    except (TypeError, ValueError):
        start = np.empty(0)
    if start.ndim != 2 or not np.isfinite(start).all():
        raise BadSetting(
            Arg("init") + f" must be one of {', '.join(names)}, or a matrix of finite numbers"
        )
    return start
