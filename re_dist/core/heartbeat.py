"""A count of this process's progress, by which slow storage is told from a hung worker."""

_beats = 0


def beat() -> None:
    global _beats
    _beats += 1


def beats() -> int:
    return _beats
