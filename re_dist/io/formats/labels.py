"""Telling ids, labels and times from measurements, by the first rows of a table."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

SAMPLE_ROWS = 1024
"""The rows that a choice of columns looks at."""
TELLING_ROWS = 16
"""The fewest rows in which a pattern is no chance. Fewer catch more ids, and refuse more data."""

_FEWEST_COUNTED = 4  # the same for a count in ones
_UNIT_STEPS = 0.9  # the share of a count's steps that are 1; lower allows it more gaps
_UNIX_TIMES = (6e8, 2.2e9)  # seconds, from 1989 to 2039
_CODE = re.compile(
    r"(.*[ _.-])?(class(es)?|targets?|clusters?|category|species|variety|kind|type|digit|group|"
    r"fold|split|key|pk|ref|g?u?uid|sku|zip|code|year|month|date|(doc|user|item|obj|sample)id)"
    r"|(label|class|target|cluster|id)[ _.-].*",
    re.IGNORECASE,
)
_TIME = re.compile(r"(.*[ _.-])?timestamps?|_*(created|updated)([ _]?at)?_*", re.IGNORECASE)
_ALSO_MEASURED = re.compile(r"no|nr|row|line|index|key", re.IGNORECASE)  # NO is a gas too
_MEANINGLESS = re.compile(r"(\w|col(umn)?|dim|f(eature)?)?[ _]?[0-9]+", re.IGNORECASE)


def counts_rows(cells: np.ndarray) -> bool:
    """Whether these whole numbers go up or down in ones, but for a few gaps, or would if sorted."""
    cells = cells[np.isfinite(cells)]
    if len(cells) < _FEWEST_COUNTED or not _whole(cells):
        return False
    steps = np.diff(cells) * np.sign(cells[-1] - cells[0])
    if steps.min() > 0:
        return bool((steps == 1).mean() >= _UNIT_STEPS)
    return len(cells) >= TELLING_ROWS and bool((np.diff(np.sort(cells)) == 1).all())


def bears_out(name: str, cells: np.ndarray) -> bool:
    """Whether a column that is named like an id or a label has the values of one."""
    cells = cells[np.isfinite(cells)]
    if _ALSO_MEASURED.fullmatch(name.strip()):
        return counts_rows(cells) or _rises(cells) or bool((np.diff(cells) == 1).all())
    return _whole(cells)


def like_labels(names: Sequence[str], values: np.ndarray) -> dict[int, str]:
    """The columns of `values`, (rows, columns), that may be no measurements, and what they seem.

    Whole numbers alone are no sign, since counts, flags and pixels are whole too.
    """
    columns = [cells[np.isfinite(cells)] for cells in values.T]
    timed, rising = list(map(_like_times, columns)), list(map(_rises, columns))
    found = {}
    for j, (name, cells) in enumerate(zip(map(str.strip, names), columns, strict=True)):
        others = (other for other in columns if other is not cells)
        at_edge = len(names) > 1 and j in (0, len(names) - 1)
        if counts_rows(cells):
            found[j] = "row numbers"
        elif _TIME.fullmatch(name) or (timed[j] and 2 * sum(timed) <= len(names)):
            found[j] = "timestamps"
        elif rising[j] and not all(rising) and not any(_alike(cells, c) for c in others):
            found[j] = "ids"
        elif _CODE.fullmatch(name) and _whole(cells):
            found[j] = "labels or ids"
        elif at_edge and _MEANINGLESS.fullmatch(name) and _like_classes(cells, others):
            found[j] = "labels"
    return found


def like_header(values: np.ndarray) -> bool:
    """Whether the first of these rows may be names, such as wavelengths or years."""
    first, below = values[0], values[1:][np.isfinite(values[1:]).all(axis=1)]
    if not len(below) or not np.isfinite(first).all() or not 3 <= len(first) == len(set(first)):
        return False
    if _whole(first) and (below == np.floor(below)).mean() < 0.05:
        return True
    steps = np.diff(first)
    if len(first) > 3 and np.allclose(steps, steps[0], atol=0):
        return not np.allclose(np.diff(below[0], 2), 0)
    apart = np.abs(first - np.median(below, axis=0)) > 2 * np.ptp(below, axis=0)
    return len(values) >= TELLING_ROWS and apart.all() and len(set(np.sign(steps))) == 1


def _rises(cells: np.ndarray) -> bool:
    return len(cells) >= TELLING_ROWS and _whole(cells) and bool((np.diff(cells) > 0).all())


def _alike(rising: np.ndarray, other: np.ndarray) -> bool:
    """Whether `other` is unsorted and much the same, as y is in points that are sorted by x."""
    varied = _whole(other) and not _rises(other) and 10 * len(np.unique(other)) > 9 * len(rising)
    return varied and 0.5 < np.ptp(other) / np.ptp(rising) < 2


def _like_times(cells: np.ndarray) -> bool:
    """In seconds, or in thousandths of them down to nanoseconds."""
    low, high = _UNIX_TIMES
    return len(cells) >= _FEWEST_COUNTED and any(
        low * unit < cells.min() and cells.max() < high * unit for unit in (1, 1e3, 1e6, 1e9)
    )


def _like_classes(cells: np.ndarray, others: Iterable[np.ndarray]) -> bool:
    """Three or more numbers from 0 or 1 on, none of them rare, whereas counts thin out.

    Among other columns of small whole numbers, it is only one more of those.
    """
    if len(cells) < TELLING_ROWS or not _whole(cells):
        return False
    classes, sizes = np.unique(cells, return_counts=True)
    numbered = classes[0] in (0, 1) and classes[-1] - classes[0] + 1 == len(classes) > 2
    even = sizes.min() >= max(sizes.mean() / 2, _FEWEST_COUNTED)
    return numbered and even and any(not _whole(c) or (c > 8 * len(classes)).any() for c in others)


def _whole(cells: np.ndarray) -> bool:
    return bool((cells == np.floor(cells)).all())
