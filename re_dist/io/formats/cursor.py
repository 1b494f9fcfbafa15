"""Ranges of rows from a source that gives them in pieces, and only in order."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Cursor:
    """`held` is the pieces from row `start` to `stop`, and `rest` gives those that follow.

    A piece has a length, and can be sliced.
    """

    rest: Iterator[Any]
    start: int
    stop: int
    held: list[Any] = field(default_factory=list)

    def read(self, start: int, stop: int) -> Iterator[Any]:
        while True:
            while self.held and self.start + len(self.held[0]) <= start:
                self.start += len(self.held.pop(0))
            if self.stop >= stop:
                break
            if (piece := next(self.rest, None)) is None:
                raise EOFError("it holds fewer rows than it claims")
            self.held.append(piece)
            self.stop += len(piece)
        at = self.start
        for piece in self.held:
            if (low := max(start, at)) < (high := min(stop, at + len(piece))):
                yield piece[low - at : high - at]
            at += len(piece)
