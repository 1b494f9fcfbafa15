"""The pool of Ray actors. While it waits for calls, it watches for lost and hung workers."""

import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from re_dist.engine.pool import Calls
from re_dist.engine.ray.cluster import cause_of
from re_dist.engine.ray.group import WorkerGroup
from re_dist.engine.ray.handle import POLL_SECONDS, Call, WorkerHandle
from re_dist.errors import InputError, JobError
from re_dist.io.storage import TransientError

FAN_IN = 8
"""Results that one process adds up. Fewer take less of its memory, and more rounds."""
CALLS_AHEAD = 2
"""For each worker in a stream, so that it need not wait while its last result is collected."""


class RayPool(WorkerGroup):
    def call(self, method: str, calls: Calls) -> list[Any]:
        return self._collect([self.workers[i].call(method, *given) for i, given in calls.items()])

    def reduce(self, key: int, task: Any, shards: int) -> Any:
        shared = ray.put(task)
        calls = [worker.call("run", key, shared) for worker in self.workers[:shards]]
        while len(calls) > FAN_IN:
            self._await(calls, fetch=False)
            groups = [calls[at : at + FAN_IN] for at in range(0, len(calls), FAN_IN)]
            calls = [
                group[0].worker.call("add", *(call.value for call in group)) for group in groups
            ]
        first, *rest = self._collect(calls)
        return sum(rest, first)

    def stream(self, method: str, calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        pending: deque[Call] = deque()
        for arguments in calls:
            self.grow()
            pending.append(self._idlest(pending).call(method, *arguments))
            if len(pending) >= CALLS_AHEAD * self.size:
                yield self._collect([pending.popleft()])[0]
        while pending:
            yield self._collect([pending.popleft()])[0]

    def forget(self, key: int) -> None:
        for worker in self.workers:
            worker.call("drop", key)

    def _idlest(self, pending: Sequence[Call]) -> WorkerHandle:
        outcomes = [call.outcome for call in pending]
        done = set(ray.wait(outcomes, num_returns=len(pending), timeout=0)[0]) if pending else set()
        queued = Counter(call.worker for call in pending if call.outcome not in done)
        return min(self.workers, key=queued.__getitem__)

    def _collect(self, calls: Sequence[Call]) -> list[Any]:
        self._await(calls, fetch=True)
        return self._get([(call.worker, call.value) for call in calls])

    def _await(self, calls: Sequence[Call], *, fetch: bool) -> None:
        """Wait for calls to succeed, for as long as all workers show signs of life."""
        for worker in self.workers:
            worker.alive_at = time.monotonic()
        owners = {call.value: call.worker for call in calls}
        waiting = list(owners)
        while waiting:
            _, waiting = ray.wait(
                waiting, num_returns=len(waiting), timeout=POLL_SECONDS, fetch_local=fetch
            )
            if working := {owners[value] for value in waiting}:
                failures = {w: w.failure(self.timeout, working=w in working) for w in self.workers}
                if lost := {worker: cause for worker, cause in failures.items() if cause}:
                    self.recover(lost, next(iter(lost.values())))
        self._get([(call.worker, call.outcome) for call in calls])

    def _get(self, finished: Sequence[tuple[WorkerHandle, Any]]) -> list[Any]:
        """The results; or the job's own error; or a recovery, if another worker may do better."""
        results, lost, cause = [], {}, None
        for worker, reference in finished:
            try:
                results.append(ray.get(reference))
            except RayTaskError as error:  # its arguments were lost with some other node
                cause = cause_of(error)
            except RayError as error:
                cause = lost[worker] = cause_of(error)
            else:
                if isinstance(results[-1], TransientError):
                    cause = lost[worker] = str(results[-1])
                elif isinstance(results[-1], InputError | JobError):
                    raise results[-1]
        if cause is not None:
            self.recover(lost, cause)
        return results
