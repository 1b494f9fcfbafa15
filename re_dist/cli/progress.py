"""Progress on stderr: a bar on a terminal, plain lines anywhere else."""

from __future__ import annotations

import sys
import time
from typing import TYPE_CHECKING, Any, Self

from re_dist.errors import without_logins

if TYPE_CHECKING:
    from re_dist.core.loop import Record

SECONDS_BETWEEN_LINES = 1.0


def tell(message: str) -> None:
    """Print one line on stderr. Names come from files, and must not steer the terminal."""
    line = " ".join(without_logins(message).splitlines())
    escaped = (letter if letter.isprintable() else repr(letter)[1:-1] for letter in line)
    print("".join(escaped), file=sys.stderr, flush=True)


class Progress:
    """An observer for the driver loop. One instance can follow several runs in turn."""

    def __init__(self, label: str, *, quiet: bool = False) -> None:
        self._label = label
        self._quiet = quiet
        self._bar: Any = None
        self._last_line = -float("inf")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._close_bar()

    def __call__(self, record: Record, total: int) -> None:
        if self._quiet:
            return
        done = record.step + 1
        left = record.seconds / done * (total - done)
        status = f"mu {record.mu:.3f}, error {record.error:.6g}, {left:.0f} s left"
        if sys.stderr.isatty():
            self._draw(done, total, status)
        elif done == total or time.monotonic() - self._last_line >= SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            self.say(f"step {done}/{total}, {status}")

    def say(self, message: str) -> None:
        """Print a line of its own."""
        if not self._quiet:
            self._close_bar()
            tell(f"{self._label}: {message}")

    def _draw(self, done: int, total: int, status: str) -> None:
        from tqdm import tqdm

        if self._bar is None:
            layout = "{desc}: step {n}/{total} |{bar}|{postfix}"
            self._bar = tqdm(desc=self._label, total=total, bar_format=layout)
        self._bar.total = total
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update(done - self._bar.n)
        if done == total:
            self._close_bar()

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
