"""What a sharded problem and the engine know of each other."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from re_dist.core.loop import Fit
from re_dist.core.schedule import Step
from re_dist.core.threads import spans

BLOCK = 4096
"""Every chunk starts at a multiple of this row, so blocks are the same on any cluster."""

Result = TypeVar("Result")
Parameters = TypeVar("Parameters")
Statistics = TypeVar("Statistics")


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of one shard, from row `start`. `rows`: (n, d), in their stored type."""

    start: int
    rows: np.ndarray
    weights: np.ndarray | None = None
    kept: dict[str, np.ndarray] = field(default_factory=dict)

    def state(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """An (n, *shape) array, zero at first, that the engine keeps and checkpoints."""
        if name not in self.kept:
            self.kept[name] = np.zeros((len(self.rows), *shape), dtype)
        return self.kept[name]

    @property
    def n(self) -> int:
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


class Table(Protocol):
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
