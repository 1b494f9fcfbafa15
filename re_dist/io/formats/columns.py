"""Which of a table's columns hold its vectors: one rule for text, JSON, Arrow and frames."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from re_dist.errors import Arg, InputError, Words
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
    why: Words = ""


@dataclass(frozen=True)
class Choice:
    """The chosen columns, by their positions from 0.

    `lists` says that one column holds whole vectors, and `raw` is the type of its bytes, if any.
    """

    vectors: tuple[int, ...]
    lists: bool = False
    raw: str | None = None
    ids: int | None = None
    left_out: tuple[str, ...] = ()


def hidden(name: str, width: int, why: Words) -> Column:
    return Column(name, "hidden", width, plain=False, why=why)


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
        why = "it holds raw bytes, whose type goes after the name, as in "
        return hidden(name, width, why + Arg("column", f"{name}:float32"))
    counts = sorted(map(printed.count_numbers, texts))
    if (width := counts[len(counts) // 2]) >= (1 if names_vector(name) else _SHORTEST_LIKELY):
        return hidden(name, width, f"cells such as {texts[0][:30]!r} cannot be read as vectors")
    if all(re.fullmatch(r"\w+[:=]-?[0-9][0-9.eE+-]*", text) for text in texts):  # as in LIBSVM
        return hidden(name, 1, f"pairs such as {texts[0][:30]!r} are not read")
    return Column(name, "other")


def choose_columns(
    columns: Sequence[Column], sample: Callable[[Sequence[int]], np.ndarray], selection: Selection
) -> Choice:
    """Stop where others may be meant. `sample` gives the first rows of some number columns."""
    names, ids = [column.name for column in columns], None
    if selection.id_column is not None:
        found = _find(selection.id_column, columns)
        if found is not None and len(found) == 1:
            ids = found[0]
        elif selection.need_ids:
            raise _unknown(Arg("id_column", selection.id_column), names)
    others = [j for j in range(len(columns)) if j != ids]
    if selection.column is not None:
        choice = _named(selection.column, columns)
    else:
        choice = _unnamed(columns, others, selection.order)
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
        _require_clear_numbers(columns, choice.vectors, rest, sample)
    elif (chosen := columns[choice.vectors[0]]).name not in selection.order:
        _require_clear_list(chosen, [columns[j] for j in rest])
    return choice


def either_way(cause: str, places: Sequence[int], suspects: Sequence[int]) -> InputError:
    """The error for `suspects` among `places`, which says how to leave them and to take them."""
    them = "it" if len(suspects) == 1 else "them"
    rest = [j for j in places if j not in suspects]
    leave = Arg("column", as_ranges(rest)) + f" to leave {them} out, or " if rest else ""
    return InputError(cause, "pass " + leave + Arg("column", as_ranges(places)) + f" to use {them}")


def meant_by(text: str, columns: Sequence[Column]) -> tuple[list[int], str | None]:
    """The columns that `text` may mean, a record's fields among them, and a type of bytes."""
    names, raw = [column.name for column in columns], None
    name, _, ending = text.rpartition(":")
    if name and ending.lower() in encoded.TYPES and find_name(text, names) is None:
        text, raw = name, ending.lower()
    found = _find(text, columns) or []
    if len(found) < 2:
        within = find_within(names[found[0]] if found else text, names)
        found = [j for j in within if columns[j].nested] or found
    return found, raw


def _named(text: str, columns: Sequence[Column]) -> Choice:
    found, raw = meant_by(text, columns)
    if not found:
        raise _unknown(Arg("column", text), [column.name for column in columns])
    if raw and len(found) == 1:
        return Choice((found[0],), lists=True, raw=raw)
    if found != _find(text, columns):  # a record
        lists = [j for j in found if columns[j].kind in ("list", "hidden") and columns[j].width]
        if len(lists) > 1:
            raise several("fields", [columns[j].name for j in lists])
        found = lists or [j for j in found if columns[j].kind == "number"] or found
    for column in (columns[j] for j in found):
        if column.kind == "hidden" and len(found) == 1:
            raise _hidden(column)
        if column.kind != "number" and (column.kind != "list" or len(found) > 1):
            raise InputError(
                Arg("column")
                + f" takes one column of lists or any columns of numbers, and column {column.name} "
                f"holds {'lists' if column.kind == 'list' else 'neither'}"
            )
    return Choice(tuple(found), lists=columns[found[0]].kind == "list")


def _unnamed(columns: Sequence[Column], others: Sequence[int], order: Sequence[str]) -> Choice:
    """The list that is most like the vectors, or else the numbers, if nothing contends."""
    numbers = [
        j for j in others if columns[j].kind == "number" and not names_label(columns[j].name)
    ]
    wrapped = [columns[j].name for j in numbers if not columns[j].plain and columns[j].width]
    numbers = [j for j in numbers if columns[j].plain]
    rivals = [j for j in others if columns[j].kind in ("list", "hidden")]
    best = _best_list(columns, rivals, len(numbers), order)
    rest = [columns[j] for j in rivals if j != best]
    chosen = None if best is None else columns[best]
    if contenders := [rival for rival in rest if _contends(rival, chosen, len(numbers))]:
        if (widest := max(contenders, key=lambda rival: rival.width)).kind == "hidden":
            raise _hidden(widest)
        ours = [chosen.name] if chosen else [columns[j].name for j in numbers]
        raise several("columns", [*(rival.name for rival in contenders), *ours])
    if best is not None:
        return Choice((best,), lists=True)
    if len(wrapped) > len(numbers):
        raise several("columns", [*wrapped, *(columns[j].name for j in numbers)])
    if not numbers:
        names = listed([column.name for column in columns])
        raise InputError(f"no column holds vectors or their values; its columns are {names}")
    places = {name.casefold(): place for place, name in enumerate(order)}
    if len(order) == len(places) and places.keys() == {columns[j].name.casefold() for j in numbers}:
        numbers.sort(key=lambda j: places[columns[j].name.casefold()])
    elif sorted(order) == sorted({columns[j].name for j in numbers}):
        numbers.sort(key=lambda j: order.index(columns[j].name))
    return Choice(tuple(numbers))


def _best_list(
    columns: Sequence[Column], rivals: Sequence[int], numbers: int, order: Sequence[str]
) -> int | None:
    lists = [j for j in rivals if columns[j].kind == "list"]
    if plain := [j for j in lists if columns[j].plain]:
        if len(plain) > 1:
            raise several("columns", [columns[j].name for j in plain])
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


def _require_clear_list(chosen: Column, rest: Sequence[Column]) -> None:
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
        raise several("columns", [chosen.name, *rivals])
    numbers = [c.name for c in rest if c.kind == "number" and c.plain and not names_label(c.name)]
    if not named and len(numbers) > 1 and 0 < chosen.width < 2 * len(numbers):
        raise InputError(
            f"the vectors may be the lists in column {listed([chosen.name])}, or the numbers "
            f"in {listed(numbers)}",
            "name the one or the others with " + Arg("column"),
        )


def _require_clear_numbers(
    columns: Sequence[Column],
    chosen: Sequence[int],
    rest: Sequence[int],
    sample: Callable[[Sequence[int]], np.ndarray],
) -> None:
    """Stop if a chosen column may be no measurement, or if another column may be one."""
    names = [column.name for column in columns]
    numbers = [j for j in rest if columns[j].kind == "number" and not columns[j].nested]
    labelled = [j for j in numbers if columns[j].plain and names[j]]
    values, count = sample([*chosen, *labelled]), len(chosen)
    found = labels.like_labels([names[j] for j in chosen], values[:, :count])
    suspects = {chosen[at]: f"looks like {what}" for at, what in found.items()}
    for j, cells in zip(labelled, values[:, count:].T, strict=True):
        if not labels.bears_out(names[j], cells):
            suspects[j] = "is named like an id or a label, and looks like measurements"
    for j in numbers:
        if not columns[j].plain and columns[j].width and not names_label(names[j]):
            suspects[j] = "holds numbers as text"
    if suspects:
        causes = [f"column {listed([names[j]])} {suspects[j]}" for j in sorted(suspects)[:_NAMED]]
        if len(suspects) > _NAMED:
            causes.append(f"{len(suspects) - _NAMED:,} more are ambiguous")
        raise either_way(", and ".join(causes), sorted({*chosen, *suspects}), list(suspects))


def _find(text: str, columns: Sequence[Column]) -> list[int] | None:
    numbered = sum(not column.nested for column in columns)
    return find_columns(text, [column.name for column in columns], numbered)


def _is_blank(cell: str | bytes) -> bool:
    return isinstance(cell, str) and (is_missing(cell) or cell in ("[]", "{}"))


def _hidden(column: Column) -> InputError:
    return InputError(
        f"column {column.name} may hold the vectors, but " + column.why,
        "if they are elsewhere, name their columns with " + Arg("column"),
    )


def _unknown(given: Arg, names: Sequence[str]) -> InputError:
    return InputError(
        "has no " + given + f"; its {len(names):,} columns, counted from 1, are {listed(names)}"
    )
