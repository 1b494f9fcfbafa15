"""Which of a table's columns hold its vectors: one rule for text, Parquet, Arrow and frames."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from re_dist.errors import InputError
from re_dist.io.formats.part import Selection

Kind = Literal["list", "number", "other"]

SAMPLE_ROWS = 1024
"""The rows that a choice of columns looks at."""

_NOT_A_DIMENSION = re.compile(
    r"|#|unnamed: ?\d+|__index_level_\d+__|(row|line)[ _.]?(id|n[or]|num|number|names?)?|nr|no\.?"
    r"|(.*[ _.-])?(ids?|idx|index_?col|labels?)|index|key|class|target|cluster|category"
    r"|(?-i:.*[a-z](Id|ID))",
    re.IGNORECASE,
)
_FEWEST_COUNTED = 4  # rows that show a count; fewer catch more row numbers, and refuse more data
_FEWEST_UNLIKELY = 16  # the same for a shuffled count, or a column that only rises
_UNIT_STEPS = 0.9  # the share of a count's steps that are 1; lower allows it more gaps


@dataclass(frozen=True)
class Choice:
    """Positions from 0. `doubt` is set where a chosen column seems to number the rows."""

    vectors: tuple[int, ...]
    ids: int | None = None
    notes: tuple[str, ...] = ()
    doubt: str | None = None


def choose_columns(
    names: Sequence[str],
    kinds: Sequence[Kind],
    sample: Callable[[Sequence[int]], np.ndarray],
    selection: Selection,
    where: object,
) -> Choice:
    """`sample` gives the first rows of some number columns, side by side."""
    ids = None
    if selection.id_column is not None:
        found = _find(selection.id_column, names)
        if found is not None and len(found) == 1:
            ids = found[0]
        elif selection.need_ids:
            raise _unknown("--id-column", selection.id_column, names, where)
    wanted_ids = ids if selection.need_ids else None
    if selection.column is not None:
        return Choice(_named(selection.column, names, kinds, where), wanted_ids)
    others = [j for j in range(len(names)) if j != ids]
    if lists := [j for j in others if kinds[j] == "list"]:
        if len(lists) > 1:
            raise several(where, "columns", [names[j] for j in lists])
        return Choice((lists[0],), wanted_ids)
    chosen = [
        j
        for j in others
        if kinds[j] == "number" and not _NOT_A_DIMENSION.fullmatch(names[j].strip())
    ]
    if not chosen:
        raise InputError(
            f"{where}: no column holds vectors or their values; its columns are {listed(names)}"
        )
    if sorted(selection.order) == sorted({names[j] for j in chosen}):
        chosen.sort(key=lambda j: selection.order.index(names[j]))
    notes = []
    if left := [names[j] or str(j + 1) for j in sorted(set(others) - set(chosen))]:
        notes.append(f"left out column {listed(left)} (ids, labels, text or empty); see --column")
    values = sample(chosen)
    for j, cells in zip(chosen, values.T, strict=True):
        if _counts_rows(cells):
            remedy = f"--column {_ranges(chosen)} to keep it"
            if rest := [other for other in chosen if other != j]:
                remedy = f"--column {_ranges(rest)} to leave it out, or {remedy}"
            doubt = f"{where}: column {names[j]} looks like row numbers; pass {remedy}"
            return Choice(tuple(chosen), wanted_ids, tuple(notes), doubt)
    if _only_rises(values[:, 0]):
        notes.append(f"column {names[chosen[0]]} only rises, as ids do, and is used; see --column")
    return Choice(tuple(chosen), wanted_ids, tuple(notes))


def _counts_rows(cells: np.ndarray) -> bool:
    """Whether these whole numbers go up or down in ones, but for a few gaps, or would if sorted."""
    cells = cells[np.isfinite(cells)]
    if len(cells) < _FEWEST_COUNTED or not _whole(cells):
        return False
    steps = np.diff(cells) * np.sign(cells[-1] - cells[0])
    if steps.min() > 0:
        return bool((steps == 1).mean() >= _UNIT_STEPS)
    return len(cells) >= _FEWEST_UNLIKELY and bool((np.diff(np.sort(cells)) == 1).all())


def _only_rises(cells: np.ndarray) -> bool:
    cells = cells[np.isfinite(cells)]
    if len(cells) < _FEWEST_UNLIKELY:
        return cells.tolist() in ([0, 1, 2], [1, 2, 3])
    return _whole(cells) and bool((np.diff(cells) > 0).all())


def several(where: object, what: str, names: Sequence[str]) -> InputError:
    return InputError(
        f"{where}: several {what} could hold the vectors ({listed(names)}); "
        "choose one with --column"
    )


def listed(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(name if name.isprintable() and name else repr(name) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _whole(cells: np.ndarray) -> bool:
    return bool(((cells == np.floor(cells)) & (np.abs(cells) < 2**53)).all())


def _named(
    text: str, names: Sequence[str], kinds: Sequence[Kind], where: object
) -> tuple[int, ...]:
    found = _find(text, names)
    if not found:
        raise _unknown("--column", text, names, where)
    for j in found:
        if kinds[j] == "other" or (kinds[j] == "list" and len(found) > 1):
            raise InputError(
                f"{where}: --column takes one column of lists or any columns of numbers, and "
                f"column {names[j]} holds {'lists' if kinds[j] == 'list' else 'neither'}"
            )
    return tuple(found)


def _find(text: str, names: Sequence[str]) -> list[int] | None:
    """The columns that "x,y,z", "2-11" or "3-" means. A name comes before a position."""
    places = {name: j for j, name in reversed(list(enumerate(names)))}
    found: list[int] = []
    for item in [text] if text in places else [item.strip() for item in text.split(",")]:
        if item in places:
            found.append(places[item])
        elif span := re.fullmatch(r"([0-9]{1,9})(-([0-9]{1,9})?)?", item):
            low = int(span[1])
            high = int(span[3] or len(names)) if span[2] else low
            if not 1 <= low <= high <= len(names):
                return None
            found += range(low - 1, high)
        else:
            return None
    return found


def _unknown(flag: str, text: str, names: Sequence[str], where: object) -> InputError:
    return InputError(
        f"{where}: has no {flag} {text}; its {len(names):,} columns, counted from 1, are "
        f"{listed(names)}"
    )


def _ranges(places: Sequence[int]) -> str:
    """Always as ranges, since a column may have a number for its name."""
    runs = np.split(np.array(places) + 1, np.flatnonzero(np.diff(places) != 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" for run in runs)
