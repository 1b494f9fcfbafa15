"""Work on stored files, not on rows: done by the workers, or by the driver if they cannot."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from re_dist.engine.archives import Marker
from re_dist.engine.job import Job
from re_dist.io.storage import Inaccessible

Value = TypeVar("Value")


def run_tasks(
    job: Job, tasks: Sequence[Callable[[], Value]], reserve: int, marker: Marker | None
) -> Iterator[Value]:
    """Each task's result, in order. A task needs `reserve` bytes, and may be run twice.

    The driver runs those whose worker does not see `marker`, or may not use the storage.
    """
    outcomes = job.each([partial(attempted, task, marker) for task in tasks], reserve)
    for task, outcome in zip(tasks, outcomes, strict=True):
        yield outcome[0] if outcome else task()


def attempted(action: Callable[[], Value], marker: Marker | None) -> tuple[Value, ...]:
    """The result alone, or nothing if this process lacks the driver's view of the storage."""
    try:
        return (action(),) if marker is None or marker.seen() else ()
    except Inaccessible:  # as with credentials that only read
        return ()
