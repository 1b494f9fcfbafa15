"""The pool of Ray actors. While it waits for calls, it watches for lost and hung workers."""

import itertools
import math
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from re_dist.common.threads import spans
from re_dist.core.sharded import PiecewiseTask
from re_dist.engine.pool import Calls
from re_dist.engine.ray.actor import Kept
from re_dist.engine.ray.cluster import cause_of
from re_dist.engine.ray.group import WorkerGroup
from re_dist.engine.ray.handle import POLL_SECONDS, Call, WorkerHandle
from re_dist.errors import InputError, JobError
from re_dist.io.storage import TransientError

FAN_IN = 8
"""Results that one process adds up. Fewer take less of its memory, and more rounds."""
FAN_OUT = 4
"""Nodes that fetch a broadcast from one place. Fewer load it less, and take more rounds."""
CALLS_AHEAD = 2
"""For each worker in a stream, so that it need not wait while its last result is collected."""


_keys = itertools.count()


@dataclass(frozen=True)
class Broadcast:
    """An argument in Ray's object store: the driver's copy, and the one that each node fetches."""

    origin: Any
    by_node: dict[str, Any]

    def near(self, worker: WorkerHandle) -> Any:
        return self.by_node.get(worker.node, self.origin)


class RayPool(WorkerGroup):
    def call(self, method: str, calls: Calls) -> list[Any]:
        return self._collect([_call(self.workers[i], method, given) for i, given in calls.items()])

    @contextmanager
    def share(self, value: Any) -> Iterator[Broadcast]:
        key = next(_keys)
        try:
            yield self._broadcast(Kept(key, value))
        finally:
            for worker in self.workers if ray.is_initialized() else ():
                worker.release(key)

    def reduce(self, key: int, task: Any, shards: int) -> Any:
        """Whatever the number of workers, the driver gets two results, or each piece once."""
        shared, workers = self._broadcast(task), self.workers[:shards]
        if not isinstance(task, PiecewiseTask):
            return self._joined([_call(worker, "run", (key, shared)) for worker in workers])
        made = [worker.pieces(key, shared.near(worker), task.pieces) for worker in workers]
        del shared  # so that Ray can free it once the workers are done
        if task.pieces == 1:
            return [self._joined([only for (only,) in made]).finished()]
        made = self._added([list(copies) for copies in zip(*made, strict=True)], FAN_IN)
        made = [[_add("finish", copies, turn)] for turn, copies in enumerate(made)]
        return self._collect([finished for (finished,) in made])

    def stream(self, method: str, calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        pending: deque[Call] = deque()
        for arguments in calls:
            self.grow()
            pending.append(_call(self._idlest(pending), method, arguments))
            if len(pending) >= CALLS_AHEAD * self.size:
                yield self._collect([pending.popleft()])[0]
        while pending:
            yield self._collect([pending.popleft()])[0]

    def forget(self, key: int) -> None:
        for worker in self.workers:
            worker.call("drop", key)

    def _broadcast(self, value: Any) -> Broadcast:
        """The driver serves a few nodes, and each of those a few more."""
        origin = ray.put(value)
        waiting = list({worker.node: worker for worker in self.workers}.values())
        sources, by_node = [origin], dict[str, Any]()
        while waiting:
            served, waiting = waiting[: FAN_OUT * len(sources)], waiting[FAN_OUT * len(sources) :]
            by_node |= {w.node: sources[i // FAN_OUT] for i, w in enumerate(served)}
            relaying = served[: math.ceil(len(waiting) / FAN_OUT)]
            if relays := [worker.relay(by_node[worker.node]) for worker in relaying]:
                self._await(relays, fetch=False)
            sources = [relay.value for relay in relays]
        return Broadcast(origin, by_node)

    def _joined(self, calls: list[Call]) -> Any:
        """The sum of the results, in order."""
        if len(calls) > 2:
            self._await(calls, fetch=False)
            calls = [*self._added([calls[:-1]], 1)[0], calls[-1]]
        first, *rest = self._collect(calls)
        return sum(rest, first)

    def _added(self, lists: list[list[Call]], most: int) -> list[list[Call]]:
        """Have workers add up neighbours in each list, until it has at `most` so many."""
        while True:
            self._await(list(itertools.chain(*lists)), fetch=False)
            if len(lists[0]) <= most:
                return lists
            lists = [
                [_add("add", calls[group], turn) for group in spans(len(calls), FAN_IN)]
                for turn, calls in enumerate(lists)
            ]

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
        self._get(list(dict.fromkeys((call.worker, call.outcome) for call in calls)))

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


def _call(worker: WorkerHandle, method: str, arguments: Sequence[Any]) -> Call:
    given = (it.near(worker) if isinstance(it, Broadcast) else it for it in arguments)
    return worker.call(method, *given)


def _add(method: str, calls: Sequence[Call], turn: int) -> Call:
    """One of the workers that made these results joins them. They take turns."""
    return calls[turn % len(calls)].worker.call(method, *(call.value for call in calls))
