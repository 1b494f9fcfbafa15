"""A count of this process's progress, by which slow storage is told from a hung worker."""

from collections.abc import Iterator
from contextlib import contextmanager

_beats = 0
_waits: list[None] = []  # threads change a list safely without a lock


def beat() -> None:
    global _beats
    _beats += 1


@contextmanager
def waiting() -> Iterator[None]:
    """Counts as progress for as long as it lasts, so it is only for waits that end themselves."""
    _waits.append(None)
    try:
        yield
    finally:
        _waits.pop()
        beat()


def beats() -> int:
    if _waits:
        beat()
    return _beats
