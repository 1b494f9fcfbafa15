"""Work on stored files, not on rows: done by the workers, or by the driver if they cannot."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from re_dist.core.threads import spans
from re_dist.engine.archives import Marker
from re_dist.engine.job import Job
from re_dist.errors import JobError
from re_dist.io.rows import Faults, Rows
from re_dist.io.storage import Inaccessible

Value = TypeVar("Value")


class OutOfSight(JobError):
    """This process does not find a file as the driver described it."""


def run_errands(
    job: Job, errands: Sequence[Callable[[], Value]], reserve: int, marker: Marker | None
) -> Iterator[Value]:
    """Each errand's result, in order. An errand needs `reserve` bytes, and may be run twice.

    The driver runs those whose worker does not see `marker`, or may not use the storage.
    """
    carried = _Errands(len(errands), dict(enumerate(errands)))
    outcomes = job.map(_Run(marker), carried, spans(len(errands), 1), reserve)
    for errand, outcome in zip(errands, outcomes, strict=True):
        yield outcome[0] if outcome else errand()


def attempted(action: Callable[[], Value], marker: Marker | None) -> tuple[Value, ...]:
    """The result alone, or nothing if this process lacks the driver's view of the storage."""
    try:
        return (action(),) if marker is None or marker.seen() else ()
    except (Inaccessible, OutOfSight):  # as with credentials that only read
        return ()


class _Errands(Rows):
    """Errands in the place of rows, so that `Job.map` sends each to one worker and recovers."""

    d, dtype = 1, np.dtype(np.uint8)

    def __init__(self, n: int, errands: dict[int, Callable[[], Any]]) -> None:
        self.n, self.errands = n, errands

    def portable(self, start: int, stop: int) -> Rows:
        return _Errands(self.n, {start: self.errands[start]})

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        return np.zeros((stop - start, self.d), self.dtype), {}

    def locate(self, row: int) -> str:
        return f"task {row + 1}"

    def fingerprint(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class _Run:
    marker: Marker | None

    def __call__(self, carried: Any, start: int, stop: int) -> tuple[Any, ...]:
        return attempted(carried.errands[start], self.marker)
