"""What a sharded problem and the engine know of each other."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from re_dist.common.threads import spans
from re_dist.core.loop import Fit
from re_dist.core.schedule import Step

BLOCK = 4096
"""Every chunk starts at a multiple of this row, so blocks are the same on any cluster."""

Result = TypeVar("Result")
Parameters = TypeVar("Parameters")
Statistics = TypeVar("Statistics")


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of one worker's shard.

    Attributes:
        start: The number of the first row in the whole input. It is a multiple of 4,096.
        rows: The (n, d) rows in their stored type, which must not be changed.
        weights: The (n,) weights of the rows, or `None` if they have none.
        kept: The arrays that `state` has made, by name.
    """

    start: int
    rows: np.ndarray
    weights: np.ndarray | None = None
    kept: dict[str, np.ndarray] = field(default_factory=dict)

    def state(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Get an array that is kept from step to step, and checkpointed and moved with the rows.

        Args:
            name: What tells this array from the chunk's others.
            shape: The shape of each row's entry, which is `()` for one number.
            dtype: The NumPy type of the values.

        Returns:
            An (n, *shape) array that is zero at first. Change it in place.
        """
        if name not in self.kept:
            self.kept[name] = np.zeros((len(self.rows), *shape), dtype)
        return self.kept[name]

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.rows)

    def run(self, task: "Task[Result]") -> Result:
        """A chunk from row 0 is a table too."""
        return task(self)

    def blocks(self) -> list["Chunk"]:
        """Its blocks, with no state."""
        weights = self.weights
        return [
            Chunk(self.start + at.start, self.rows[at], None if weights is None else weights[at])
            for at in spans(len(self.rows), BLOCK)
        ]


Task = Callable[[Chunk], Result]
"""Picklable work on one chunk. The engine joins the results with `+`, in row order."""


class Piece(Protocol):
    """A part of a large result. It adds to the same part from other rows."""

    def __add__(self, other: Self) -> Self: ...

    def finished(self) -> Any:
        """What the driver needs of it, once it covers all the rows."""


class PiecewiseTask(ABC):
    """A task whose result is too large to make for each chunk, or to add up in one place.

    A worker makes one result for all its chunks, and each of its `pieces` is added up on another
    worker. The driver gets the list of finished pieces.
    """

    @property
    @abstractmethod
    def pieces(self) -> int: ...

    @abstractmethod
    def over(self, chunks: Iterable[Chunk]) -> Iterator[Piece]:
        """Does the work at once, and makes each piece when it is asked for."""

    def __call__(self, chunk: Chunk) -> list[Any]:
        return [piece.finished() for piece in self.over([chunk])]


class Dataset(Protocol):
    """`n` rows, wherever they are held."""

    @property
    def n(self) -> int: ...

    def run(self, task: Task[Result]) -> Result: ...


class Problem(Protocol[Parameters, Statistics]):
    """A least-squares problem whose step is one sweep over the rows and one reduction.

    Its parameters are a frozen dataclass of arrays, which the engine checkpoints.
    """

    def sweep(self, parameters: Parameters, step: Step) -> Task[Statistics]:
        """The task that gives what a chunk adds to this step's statistics."""

    def update(
        self, parameters: Parameters, step: Step, sums: Statistics
    ) -> tuple[Parameters, Fit]:
        """New parameters from the summed statistics. They hold all that the next step needs."""


@runtime_checkable
class Preparing(Protocol[Parameters]):
    """A problem whose step begins by changing its parameters, so the old ones can be freed."""

    def prepare(self, parameters: Parameters, step: Step) -> Parameters: ...
