"""Lets a process's requests through one at a time, and stops it or fails one as it is told."""

import queue
import threading
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

LOSE, REFUSE, DROP = "lose the reply to", "refuse", "drop"
"""A write is made and its reply is lost; a write fails for good; a request never arrives."""
_STOP = "stop"


@dataclass(frozen=True)
class Request:
    action: str
    path: str
    writes: bool

    def is_public(self):
        """Whether it changes something other than work in progress."""
        return self.writes and ".re-dist" not in self.path and self.path.startswith("/")

    def __str__(self):
        return f"{self.action} {self.path.partition('?')[0]}"


@dataclass
class Plan:
    """Pass `count` requests, give the next write the `fault`, if any, and stop the one after.

    Only the requests that `among` accepts count, or meet the fault.
    """

    count: float = float("inf")
    fault: str | None = None
    among: Callable[[Request], bool] = lambda request: True
    struck: Request | None = None

    def verdict(self, request):
        if self.struck:
            return _STOP
        if not self.among(request):
            return None
        if self.count > 0:
            self.count -= 1
            return None
        if not self.fault:
            return _STOP
        if request.writes:
            self.struck = request
            return self.fault
        return None


@dataclass
class _Dead:
    """The request at which a killed process stood may still arrive. No other does."""

    arrives: bool

    def verdict(self, request):
        arrives, self.arrives = self.arrives, False
        return None if arrives else DROP


class Gate:
    """`events` gets each `Request` at which the process stops, and each job's outcome."""

    def __init__(self):
        self.plan, self.passed = Plan(), 0
        self.events, self._next_plans = queue.SimpleQueue(), queue.SimpleQueue()
        self._turn = threading.Lock()

    @contextmanager
    def passing(self, request):
        """Make the request within this block, with the fault that it gives."""
        with self._turn:
            while (verdict := self.plan.verdict(request)) == _STOP:
                self.events.put(request)
                self.plan = self._next_plans.get()
            self.passed += 1
            yield verdict

    def open(self, plan):
        self._next_plans.put(plan)

    def close(self, arrives):
        """Returns once the stopped request has been made or dropped."""
        self.open(_Dead(arrives))
        with self._turn:
            self.plan = _Dead(arrives=False)
