"""Which of a table's columns hold its vectors: one rule for text, JSON, Arrow and frames."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from re_dist.errors import InputError
from re_dist.io.formats import encoded, labels, printed
from re_dist.io.formats.names import (
    as_ranges,
    find_columns,
    find_name,
    find_within,
    listed,
    names_label,
    names_vector,
    several,
)
from re_dist.io.formats.numbers import is_missing, is_number, joined_integers
from re_dist.io.formats.part import Selection

Kind = Literal["list", "number", "hidden", "other"]

_LOOKED_AT = 48  # filled cells that tell what a column of text holds; more are surer, and slower
_NAMED = 4  # columns in a message
_SHORTEST_LIKELY = 4  # values; a shorter list in text is as likely a date or a place


@dataclass(frozen=True)
class Column:
    """A "hidden" column may hold vectors that cannot be read as they are, and `why` says so.

    `width` is the usual count of values in a cell, or 0 if no cell shows it. A column is `plain`
    unless its values are wrapped, as in text or in a record. `nested` ones have no position.
    """

    name: str
    kind: Kind
    width: int = 1
    plain: bool = True
    nested: bool = False
    why: str = ""


@dataclass(frozen=True)
class Choice:
    """Positions from 0. `doubt` is the error to stop with, where other columns may be meant.

    `lists` says that one column holds whole vectors, and `raw` is the type of its bytes, if any.
    """

    vectors: tuple[int, ...]
    lists: bool = False
    raw: str | None = None
    ids: int | None = None
    doubt: str | None = None
    left_out: tuple[str, ...] = ()


def judge_cells(name: str, cells: Iterable[str | bytes | None]) -> Column:
    """What a column of text or bytes holds, going by its first cells."""
    filled = [cell for cell in cells if cell and not _is_blank(cell)][:_LOOKED_AT]
    if not filled:
        return Column(name, "list", 0, plain=False)
    texts = [cell if isinstance(cell, str) else cell.decode("latin-1") for cell in filled]
    if 2 * sum(is_number(text) and not joined_integers(text) for text in texts) > len(texts):
        return Column(name, "number", int(any("." in text for text in texts)), plain=False)
    widths = [width for text in texts if (width := printed.width(text) or joined_integers(text))]
    long = sum(width >= _SHORTEST_LIKELY for width in widths)
    if 2 * len(widths) >= len(texts) or (long > 1 and 8 * long >= len(texts)):
        width, count = Counter(widths).most_common(1)[0]
        # Lists of many lengths are tokens or tags, and a few whole numbers a date or a telephone's.
        few = width < _SHORTEST_LIKELY and all(re.fullmatch(r"[0-9 +]*", text) for text in texts)
        return Column(name, "list", 1 if few or 2 * count < len(widths) else width, plain=False)
    if names_label(name):
        return Column(name, "other")
    if width := encoded.likely_width(filled, names_vector(name)):
        why = f"it holds raw bytes, whose type goes after the name, as in --column {name}:float32"
        return Column(name, "hidden", width, plain=False, why=why)
    counts = sorted(map(printed.count_numbers, texts))
    if (width := counts[len(counts) // 2]) >= (1 if names_vector(name) else _SHORTEST_LIKELY):
        why = f"cells such as {texts[0][:30]!r} cannot be read as vectors"
        return Column(name, "hidden", width, plain=False, why=why)
    if all(re.fullmatch(r"\w+[:=]-?[0-9][0-9.eE+-]*", text) for text in texts):  # as in LIBSVM
        return Column(
            name, "hidden", plain=False, why=f"pairs such as {texts[0][:30]!r} are not read"
        )
    return Column(name, "other")


def choose_columns(
    columns: Sequence[Column],
    sample: Callable[[Sequence[int]], np.ndarray],
    selection: Selection,
    where: object,
) -> Choice:
    """`sample` gives the first rows of some number columns, side by side."""
    names, ids = [column.name for column in columns], None
    if selection.id_column is not None:
        found = _find(selection.id_column, columns)
        if found is not None and len(found) == 1:
            ids = found[0]
        elif selection.need_ids:
            raise _unknown("--id-column", selection.id_column, names, where)
    others = [j for j in range(len(columns)) if j != ids]
    if selection.column is not None:
        choice = _named(selection.column, columns, where)
    else:
        choice = _unnamed(columns, others, selection.order, where)
    used = set(choice.vectors)
    left = tuple(
        names[j] or str(j + 1)
        for j in others
        if j not in used
        and not columns[j].nested
        and not names[choice.vectors[0]].startswith(f"{names[j]}.")
    )
    choice = replace(choice, ids=ids if selection.need_ids else None, left_out=left)
    if selection.column is not None or selection.settled:
        return choice
    rest = [j for j in others if j not in used]
    if not choice.lists:
        return replace(
            choice, doubt=_doubt_of_numbers(columns, choice.vectors, rest, sample, where)
        )
    if (chosen := columns[choice.vectors[0]]).name in selection.order:
        return choice
    return replace(choice, doubt=_doubt_of_list(chosen, [columns[j] for j in rest], where))


def either_way(where: object, doubt: str, places: Sequence[int], odd: Sequence[int]) -> str:
    """The error for `odd` columns among `places`, with the flags that leave them and take them."""
    them = "it" if len(odd) == 1 else "them"
    rest = [j for j in places if j not in odd]
    leave = f"--column {as_ranges(rest)} to leave {them} out, or " if rest else ""
    return f"{where}: {doubt}; pass {leave}--column {as_ranges(places)} to use {them}"


def meant_by(text: str, columns: Sequence[Column]) -> tuple[list[int], str | None]:
    """The columns that --column may mean, a record's fields among them, and a type of bytes."""
    names, raw = [column.name for column in columns], None
    name, _, ending = text.rpartition(":")
    if name and ending.lower() in encoded.TYPES and find_name(text, names) is None:
        text, raw = name, ending.lower()
    found = _find(text, columns) or []
    if len(found) < 2:
        within = find_within(names[found[0]] if found else text, names)
        found = [j for j in within if columns[j].nested] or found
    return found, raw


def _named(text: str, columns: Sequence[Column], where: object) -> Choice:
    found, raw = meant_by(text, columns)
    if not found:
        raise _unknown("--column", text, [column.name for column in columns], where)
    if raw and len(found) == 1:
        return Choice((found[0],), lists=True, raw=raw)
    if found != _find(text, columns):  # a record
        lists = [j for j in found if columns[j].kind in ("list", "hidden") and columns[j].width]
        if len(lists) > 1:
            raise several(where, "fields", [columns[j].name for j in lists])
        found = lists or [j for j in found if columns[j].kind == "number"] or found
    for column in (columns[j] for j in found):
        if column.kind == "hidden" and len(found) == 1:
            raise _hidden(column, where)
        if column.kind != "number" and (column.kind != "list" or len(found) > 1):
            raise InputError(
                f"{where}: --column takes one column of lists or any columns of numbers, and "
                f"column {column.name} holds {'lists' if column.kind == 'list' else 'neither'}"
            )
    return Choice(tuple(found), lists=columns[found[0]].kind == "list")


def _unnamed(
    columns: Sequence[Column], others: Sequence[int], order: Sequence[str], where: object
) -> Choice:
    """The list that is most like the vectors, or else the numbers, if nothing contends."""
    numbers = [
        j for j in others if columns[j].kind == "number" and not names_label(columns[j].name)
    ]
    wrapped = [columns[j].name for j in numbers if not columns[j].plain and columns[j].width]
    numbers = [j for j in numbers if columns[j].plain]
    rivals = [j for j in others if columns[j].kind in ("list", "hidden")]
    best = _best_list(columns, rivals, len(numbers), order, where)
    rest = [columns[j] for j in rivals if j != best]
    chosen = None if best is None else columns[best]
    if contenders := [rival for rival in rest if _contends(rival, chosen, len(numbers))]:
        if (widest := max(contenders, key=lambda rival: rival.width)).kind == "hidden":
            raise _hidden(widest, where)
        ours = [chosen.name] if chosen else [columns[j].name for j in numbers]
        raise several(where, "columns", [*(rival.name for rival in contenders), *ours])
    if best is not None:
        return Choice((best,), lists=True)
    if len(wrapped) > len(numbers):
        raise several(where, "columns", [*wrapped, *(columns[j].name for j in numbers)])
    if not numbers:
        names = listed([column.name for column in columns])
        raise InputError(
            f"{where}: no column holds vectors or their values; its columns are {names}"
        )
    places = {name.casefold(): place for place, name in enumerate(order)}
    if len(order) == len(places) and places.keys() == {columns[j].name.casefold() for j in numbers}:
        numbers.sort(key=lambda j: places[columns[j].name.casefold()])
    elif sorted(order) == sorted({columns[j].name for j in numbers}):
        numbers.sort(key=lambda j: order.index(columns[j].name))
    return Choice(tuple(numbers))


def _best_list(
    columns: Sequence[Column],
    rivals: Sequence[int],
    numbers: int,
    order: Sequence[str],
    where: object,
) -> int | None:
    lists = [j for j in rivals if columns[j].kind == "list"]
    if plain := [j for j in lists if columns[j].plain]:
        if len(plain) > 1:
            raise several(where, "columns", [columns[j].name for j in plain])
        return plain[0]
    least = max(_SHORTEST_LIKELY, 2 * numbers) if numbers else 1

    def rank(j: int) -> tuple[bool, bool, int]:
        name, width = columns[j].name, columns[j].width
        return (name,) == tuple(order), names_vector(name) and (width > 0 or not numbers), width

    return max((j for j in lists if rank(j) >= (False, False, least)), key=rank, default=None)


def _contends(rival: Column, best: Column | None, numbers: int) -> bool:
    """Whether `rival` is too like the vectors to be passed over for `best`, or for the numbers."""
    named = names_vector(rival.name)
    if best is None:
        return named or 2 * max(rival.width, 1) > numbers
    if named != names_vector(best.name):
        return named and rival.width > 0
    if best.plain:
        return rival.kind == "list" and rival.width > best.width
    return rival.width > 1


def _doubt_of_list(chosen: Column, rest: Sequence[Column], where: object) -> str | None:
    """A list with no telling name must be twice as long as whatever else could be the vectors."""
    named = names_vector(chosen.name)
    rivals = [
        rival.name
        for rival in rest
        if rival.kind in ("list", "hidden")
        and rival.width > 1
        and (names_vector(rival.name) or (not named and 2 * rival.width > chosen.width))
    ]
    if rivals:
        return str(several(where, "columns", [chosen.name, *rivals]))
    numbers = [c.name for c in rest if c.kind == "number" and c.plain and not names_label(c.name)]
    if named or len(numbers) < 2 or not 0 < chosen.width < 2 * len(numbers):
        return None
    return (
        f"{where}: the vectors may be the lists in column {listed([chosen.name])}, or the numbers "
        f"in {listed(numbers)}; name the one or the others with --column"
    )


def _doubt_of_numbers(
    columns: Sequence[Column],
    chosen: Sequence[int],
    rest: Sequence[int],
    sample: Callable[[Sequence[int]], np.ndarray],
    where: object,
) -> str | None:
    """Of chosen columns that may be no measurements, and of other columns that may be some."""
    names = [column.name for column in columns]
    numbers = [j for j in rest if columns[j].kind == "number" and not columns[j].nested]
    labelled = [j for j in numbers if columns[j].plain and names[j]]
    values, count = sample([*chosen, *labelled]), len(chosen)
    found = labels.like_labels([names[j] for j in chosen], values[:, :count])
    odd = {chosen[at]: f"looks like {what}" for at, what in found.items()}
    for j, cells in zip(labelled, values[:, count:].T, strict=True):
        if not labels.bears_out(names[j], cells):
            odd[j] = "is named like an id or a label, and looks like measurements"
    for j in numbers:
        if not columns[j].plain and columns[j].width and not names_label(names[j]):
            odd[j] = "holds numbers as text"
    if not odd:
        return None
    doubts = [f"column {listed([names[j]])} {odd[j]}" for j in sorted(odd)[:_NAMED]]
    doubts += [f"{len(odd) - _NAMED:,} more are in doubt"] if len(odd) > _NAMED else []
    return either_way(where, ", and ".join(doubts), sorted({*chosen, *odd}), list(odd))


def _find(text: str, columns: Sequence[Column]) -> list[int] | None:
    numbered = sum(not column.nested for column in columns)
    return find_columns(text, [column.name for column in columns], numbered)


def _is_blank(cell: str | bytes) -> bool:
    return isinstance(cell, str) and (is_missing(cell) or cell in ("[]", "{}"))


def _hidden(column: Column, where: object) -> InputError:
    return InputError(
        f"{where}: column {column.name} may hold the vectors, but {column.why}; "
        "if they are elsewhere, name their columns with --column"
    )


def _unknown(flag: str, text: str, names: Sequence[str], where: object) -> InputError:
    return InputError(
        f"{where}: has no {flag} {text}; its {len(names):,} columns, counted from 1, are "
        f"{listed(names)}"
    )
