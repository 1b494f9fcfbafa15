"""The pool of Ray actors. While it waits for calls, it watches for lost and hung workers."""

import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from re_dist.engine.cluster import cause_of
from re_dist.engine.crew import Crew
from re_dist.engine.member import POLL_SECONDS, Call, Member
from re_dist.engine.pool import Calls
from re_dist.errors import InputError, JobError
from re_dist.io.storage import TransientError

FAN_IN = 8
CALLS_AHEAD = 2
"""For each worker in a stream, so that it need not wait while its last result is collected."""


class RayPool(Crew):
    def call(self, method: str, calls: Calls) -> list[Any]:
        return self._collect([self.members[i].call(method, *given) for i, given in calls.items()])

    def reduce(self, key: int, task: Any, workers: int) -> Any:
        shared = ray.put(task)
        calls = [member.call("run", key, shared) for member in self.members[:workers]]
        while len(calls) > FAN_IN:
            self._await(calls, fetch=False)
            groups = [calls[at : at + FAN_IN] for at in range(0, len(calls), FAN_IN)]
            calls = [
                group[0].member.call("add", *(call.value for call in group)) for group in groups
            ]
        first, *rest = self._collect(calls)
        return sum(rest, first)

    def stream(self, method: str, calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        flying: deque[Call] = deque()
        for arguments in calls:
            self.grow()
            flying.append(self._idlest(flying).call(method, *arguments))
            if len(flying) >= CALLS_AHEAD * self.size:
                yield self._collect([flying.popleft()])[0]
        while flying:
            yield self._collect([flying.popleft()])[0]

    def forget(self, key: int) -> None:
        for member in self.members:
            member.call("drop", key)

    def _idlest(self, flying: Sequence[Call]) -> Member:
        outcomes = [call.outcome for call in flying]
        done = set(ray.wait(outcomes, num_returns=len(flying), timeout=0)[0]) if flying else set()
        queued = Counter(call.member for call in flying if call.outcome not in done)
        return min(self.members, key=queued.__getitem__)

    def _collect(self, calls: Sequence[Call]) -> list[Any]:
        self._await(calls, fetch=True)
        return self._get([(call.member, call.value) for call in calls])

    def _await(self, calls: Sequence[Call], *, fetch: bool) -> None:
        """Wait for calls to succeed, for as long as all workers show signs of life."""
        for member in self.members:
            member.alive_at = time.monotonic()
        owners = {call.value: call.member for call in calls}
        waiting = list(owners)
        while waiting:
            _, waiting = ray.wait(
                waiting, num_returns=len(waiting), timeout=POLL_SECONDS, fetch_local=fetch
            )
            if working := {owners[value] for value in waiting}:
                troubles = {m: m.trouble(self.timeout, working=m in working) for m in self.members}
                if lost := {member: cause for member, cause in troubles.items() if cause}:
                    self.regroup(lost, next(iter(lost.values())))
        self._get([(call.member, call.outcome) for call in calls])

    def _get(self, finished: Sequence[tuple[Member, Any]]) -> list[Any]:
        """The results; or the job's own error; or a regrouping, if another worker may do better."""
        results, lost, cause = [], {}, None
        for member, reference in finished:
            try:
                results.append(ray.get(reference))
            except RayTaskError as error:  # its arguments were lost with some other node
                cause = cause_of(error)
            except RayError as error:
                cause = lost[member] = cause_of(error)
            else:
                if isinstance(results[-1], TransientError):
                    cause = lost[member] = str(results[-1])
                elif isinstance(results[-1], InputError | JobError):
                    raise results[-1]
        if cause is not None:
            self.regroup(lost, cause)
        return results
