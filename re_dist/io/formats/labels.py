"""Telling ids and labels from measurements, by the first rows of a table."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from re_dist.io.formats.names import listed, names_label

SAMPLE_ROWS = 1024
"""The rows that a choice of columns looks at."""

_FEWEST_COUNTED = 4  # rows that show a count; fewer catch more row numbers, and refuse more data
_FEWEST_UNLIKELY = 16  # the same for a shuffled count, and for every other sign of a label
_UNIT_STEPS = 0.9  # the share of a count's steps that are 1; lower allows it more gaps
_MOST_CLASSES = 32  # values of a label; more notice more labels, and doubt more counts
_SUGGESTIVE = re.compile(
    r"(.*[ _.-])?(class(es)?|targets?|clusters?|category|species|group|fold|split|key|index|pk|"
    r"g?u?uid|sku|zip|code|year|month|date|timestamp|(doc|user|item|obj|sample)id)"
    r"|(label|class|target|cluster|id)[ _.-].*|(created|updated)([ _]?at)?",
    re.IGNORECASE,
)


def counts_rows(cells: np.ndarray) -> bool:
    """Whether these whole numbers go up or down in ones, but for a few gaps, or would if sorted."""
    cells = cells[np.isfinite(cells)]
    if len(cells) < _FEWEST_COUNTED or not _whole(cells):
        return False
    steps = np.diff(cells) * np.sign(cells[-1] - cells[0])
    if steps.min() > 0:
        return bool((steps == 1).mean() >= _UNIT_STEPS)
    return len(cells) >= _FEWEST_UNLIKELY and bool((np.diff(np.sort(cells)) == 1).all())


def only_rises(cells: np.ndarray) -> bool:
    cells = cells[np.isfinite(cells)]
    if len(cells) < _FEWEST_UNLIKELY:
        return cells.tolist() in ([0, 1, 2], [1, 2, 3])
    return _whole(cells) and bool((np.diff(cells) > 0).all())


def like_labels(names: Sequence[str], values: np.ndarray) -> list[int]:
    """The columns of `values`, (rows, columns), that stand out as labels and ids do."""
    found = np.array([_SUGGESTIVE.fullmatch(name.strip()) is not None for name in names])
    more_follow = len(values) >= SAMPLE_ROWS
    values = values[np.isfinite(values).all(axis=1)]
    n, d = values.shape
    if n < _FEWEST_UNLIKELY or d < 2:
        return np.flatnonzero(found).tolist()
    whole = (values == np.floor(values)).all(axis=0)
    ordered = np.sort(values, axis=0)
    distinct = 1 + (ordered[1:] != ordered[:-1]).sum(axis=0)
    unique = 10 * distinct > 9 * n
    edge = np.isin(np.arange(d), (0, d - 1))
    # A sorted label may not have changed yet, but a constant zero is more often a dead dimension.
    varies = (distinct > 1) | (more_follow & (edge | (values[0] != 0)))
    if not whole.all():
        found |= whole & varies & ((distinct <= _MOST_CLASSES) | unique | (whole.sum() < 3))
    elif d > 2:
        usual, size = np.median(distinct), np.abs(values).max(axis=0)
        classes = (distinct > 1) & (4 * distinct <= usual) & (size <= distinct)
        ids = (unique & (2 * usual < n)) | (size / 100 > max(np.median(size), 1))
        found |= edge & (classes | ids)
    return np.flatnonzero(found).tolist()


def warn_of_labels(names: Sequence[str], values: np.ndarray) -> None:
    """For a frame of numbers that is used whole, as scikit-learn would use it."""
    first = values[:SAMPLE_ROWS].astype(np.float64)
    alike = set(like_labels(names, first))
    if odd := [
        name
        for j, name in enumerate(names)
        if j in alike or names_label(name) or counts_rows(first[:, j])
    ]:
        warnings.warn(
            f"the data frame: column {listed(odd)} may hold labels or ids, and is used as a "
            "dimension; drop it from the frame, or name the columns to use in `column`",
            stacklevel=4,
        )


def _whole(cells: np.ndarray) -> bool:
    return bool(((cells == np.floor(cells)) & (np.abs(cells) < 2**53)).all())
