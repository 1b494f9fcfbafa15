"""The interface of a pool of workers, and the pool that is this process."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

from re_dist.engine.worker import Worker
from re_dist.errors import JobError

Value = TypeVar("Value")
Calls = Mapping[int, tuple[Any, ...]]
"""Arguments for a method of `Worker`, by the worker's place in the pool."""

MAX_STRIKES = 5


class WorkerLost(Exception):
    """A worker died or fell silent. The pool has regrouped; what the workers kept is gone."""


class Pool(Protocol):
    size: int
    epoch: int
    """Grows whenever the members change, after which every table must be loaded again."""

    def call(self, method: str, calls: Calls) -> list[Any]:
        """Call a method on some workers at once. Results come in the order of `calls`."""

    def reduce(self, key: int, task: Any, workers: int) -> Any:
        """Run a task on the first `workers` shards of a table and add up the results."""

    def forget(self, key: int) -> None:
        """Free a table on all workers, without waiting."""

    def grow(self) -> bool:
        """Admit workers that have started since the last change, and say if there were any."""


class LocalPool:
    size = 1
    epoch = 0

    def __init__(self, memory: int) -> None:
        self._worker = Worker(memory)

    def call(self, method: str, calls: Calls) -> list[Any]:
        return [getattr(self._worker, method)(*arguments) for arguments in calls.values()]

    def reduce(self, key: int, task: Any, workers: int) -> Any:
        return self._worker.run(key, task)

    def forget(self, key: int) -> None:
        self._worker.drop(key)

    def grow(self) -> bool:
        return False


def persist(attempt: Callable[[], Value], progress: Callable[[], int] = lambda: 0) -> Value:
    """Repeat `attempt` after lost workers, unless they are lost again and again to no gain."""
    strikes, furthest = 0, progress()
    while True:
        try:
            return attempt()
        except WorkerLost as loss:
            strikes = 1 if progress() > furthest else strikes + 1
            furthest = max(furthest, progress())
            if strikes == MAX_STRIKES:
                raise JobError(
                    f"workers were lost {strikes} times at the same point; the last cause: {loss}"
                ) from loss
