"""The interface of a pool of workers, and the pool that is this process."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, TypeVar

from re_dist.engine.spill import Disk
from re_dist.engine.worker import Worker
from re_dist.errors import JobError

Value = TypeVar("Value")
Calls = Mapping[int, tuple[Any, ...]]
"""Arguments for a method of `Worker`, by the worker's place in the pool."""

MAX_ATTEMPTS = 5  # with no progress; more outlast bad luck, and take longer to report a real fault
MAX_NODE_LOSSES = 25
"""Spot machines are taken back in waves, which says little about the job."""


class WorkerLost(Exception):
    """A worker died or fell silent. The pool has recovered; what the workers kept is gone."""

    def __init__(self, cause: str, with_node: bool = False) -> None:
        super().__init__(cause)
        self.with_node = with_node


class Pool(Protocol):
    threads: int
    """The cores of each worker."""
    lost: int
    epoch: int
    """Grows whenever the workers change, after which every table must be loaded again."""

    @property
    def size(self) -> int: ...

    @property
    def wanted(self) -> int:
        """The size that it will have once all its workers have come."""

    @property
    def memory(self) -> int:
        """The bytes of the worker that has the fewest."""

    def share(self, value: Any) -> AbstractContextManager[Any]:
        """A stand-in for a large argument of many calls, which each worker then gets once."""

    def call(self, method: str, calls: Calls) -> list[Any]:
        """Call a method on some workers at once. Results come in the order of `calls`."""

    def reduce(self, key: int, task: Any, shards: int) -> Any:
        """Run a task on a table's `shards`, one a worker, and add up the results."""

    def stream(self, method: str, calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Give each call to whichever worker is free. Results come in order, one at a time."""

    def forget(self, key: int) -> None:
        """Free a table on all workers, without waiting."""

    def grow(self) -> bool:
        """Admit workers that have started since the last change, and say if there were any."""

    def replenish(self) -> bool:
        """Wait for a lost worker's successor. False if none is missing."""


class LocalPool:
    size = wanted = 1
    epoch = lost = 0

    def __init__(self, memory: int, threads: int = 1, disk: Disk | None = None) -> None:
        self.memory, self.threads = memory, threads
        self._worker = Worker(memory, threads, disk)

    def share(self, value: Any) -> AbstractContextManager[Any]:
        return nullcontext(value)

    def call(self, method: str, calls: Calls) -> list[Any]:
        return list(self.stream(method, calls.values()))

    def reduce(self, key: int, task: Any, shards: int) -> Any:
        return self._worker.run(key, task)

    def stream(self, method: str, calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        return (getattr(self._worker, method)(*arguments) for arguments in calls)

    def forget(self, key: int) -> None:
        self._worker.drop(key)

    def grow(self) -> bool:
        return False

    def replenish(self) -> bool:
        return False


class Retries:
    """Counts the losses since the work last got further, and ends the job at too many."""

    def __init__(self, progress: int) -> None:
        self._furthest = progress
        self._losses: list[WorkerLost] = []

    def add(self, loss: WorkerLost, progress: int) -> None:
        if progress > self._furthest:
            self._furthest, self._losses = progress, []
        self._losses.append(loss)
        count = sum(other.with_node == loss.with_node for other in self._losses)
        if count == (MAX_NODE_LOSSES if loss.with_node else MAX_ATTEMPTS):
            raise JobError(
                f"workers were lost {count} times at the same point; the last cause: {loss}"
            ) from loss


def retry(attempt: Callable[[], Value], progress: Callable[[], int] = lambda: 0) -> Value:
    """Repeat `attempt` after lost workers, unless they are lost again and again to no gain."""
    retries = Retries(progress())
    while True:
        try:
            return attempt()
        except WorkerLost as loss:
            retries.add(loss.with_traceback(None), progress())


def resumed(attempt: Callable[[int], Iterator[Value]], count: int) -> Iterator[Value]:
    """`count` results in order. `attempt` is told how many have come, and gives the rest."""
    done, retries = 0, Retries(0)
    while done < count:
        try:
            for result in attempt(done):
                done += 1
                yield result
        except WorkerLost as loss:
            retries.add(loss, done)
