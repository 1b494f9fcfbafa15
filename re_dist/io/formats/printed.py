"""A vector in a cell of text, as NumPy, PyTorch, JSON or a database prints it."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.errors import Arg, Aside, Words
from re_dist.io.formats.numbers import Spelling, is_missing, is_number
from re_dist.io.rows import Faults

_CUT_SHORT = "was cut short with '...' when it was printed, so save the vectors again in full"
_LISTS = pa.large_list(pa.float64())
_DEEPEST = 4  # brackets around one vector, as in a batch of one
_LOOKED_AT = 16  # values that tell a vector from text
_SCALAR = re.compile(
    r"(?<![\w.])[A-Za-z][\w.]{0,20}\(([^()\[\],\s]{1,40})(?:, ?\w+=[^()]{1,60})?\)"
)
_BEFORE_SQUARE = re.compile(
    r"""(b?["']|[\w.]{0,30}\(|ARRAY|Float\d+|\{[^\[]*:|(<tf\.Tensor|Parameter)[^\[]*\()?\s*"""
)
_AFTER_SQUARE = re.compile(r"""\s*($|[,)}"':])""")
_ROUND = re.compile(r"""["']?((?i:c|[\w.]{0,20}(vector|array|list))?\(|\{)""")
_BEGINNING = re.compile(r"""\s*(["']?([-+−.0-9]|nan|inf)|\S{0,40}[\[({]|<tf|Parameter)""", re.I)
_BETWEEN_LISTS = re.compile(r"\]\s*(?:,\s*)?\[")
_SPACED = re.compile(r"[0-9]\s+[-+0-9]")
_NUMBER = re.compile(r"[0-9][.:][0-9]")


class _NoVector(ValueError):
    """`values` is how many numbers the cell shows, if it is a vector that cannot be used."""

    def __init__(self, cause: Words, values: int = 0) -> None:
        self.cause, self.values = cause, values


def width(cell: str) -> int:
    """How many values a cell shows, or 0 unless it is two or more numbers."""
    if not _BEGINNING.match(cell) or is_number(cell):
        return 0
    try:
        joined = _joined(cell, ",")
    except _NoVector as fault:
        return fault.values
    items = joined.split(",", _LOOKED_AT)[:_LOOKED_AT]
    if len(items) < 2 or not all(map(is_number, items[:2])):
        return 0
    filled = [item for item in items if item.strip()]
    enough = 4 * sum(map(is_number, filled)) > 3 * len(items)
    return joined.count(",") + 1 if enough and any(map(str.isdigit, joined[:200])) else 0


def count_numbers(cell: str) -> int:
    """The fractions in a cell that is in brackets or largely digits, in whatever form it has."""
    head = cell[:2000].lstrip()
    if not head.startswith(("[", "{")) and 4 * sum(map(str.isdigit, head)) < len(head):
        return 0
    cell = re.sub(r"\d\d:\d\d:[\d.:+-]+|\d+(\.\d+){2,}", "", cell[: 10**5])  # times and versions
    return len(_NUMBER.findall(cell))


def parse(cells: Sequence[str | None], column: str, mark: str = ".") -> tuple[pa.Array, Faults]:
    """Lists of float64, with a null and a cause for each cell that is no vector."""
    joined, faults = list[str | None](), Faults()
    for row, cell in enumerate(cells):
        try:
            if cell is None or (len(cell) < 16 and is_missing(cell)):
                raise _NoVector("is null")
            joined.append(_joined(cell, mark))
        except _NoVector as fault:
            joined.append(None)
            faults[row] = fault.cause
    try:
        return _as_lists(joined), faults
    except ValueError:
        lists = []
    for row, text in enumerate(joined):
        try:
            lists.append(_as_lists([text]))
        except ValueError:
            items = str(text).split(",")
            values = [Spelling().parse(item) for item in items]
            if None in values:
                faults[row] = Spelling().objection(items[values.index(None)], column)
            lists.append(pa.array([None if row in faults else values], _LISTS))
    return pa.concat_arrays(lists), faults


def _as_lists(joined: Sequence[str | None]) -> pa.Array:
    lists = pc.split_pattern(pa.array(joined, pa.large_string()), ",")
    values = pc.ascii_trim_whitespace(lists.values).cast(pa.float64())
    offsets = lists.offsets.to_numpy().astype(np.int64)
    return pa.LargeListArray.from_arrays(offsets, values, mask=lists.is_null())


def _joined(cell: str, mark: str) -> str:
    """A cell's values with commas between them, and nothing around them."""
    text = cell.strip()
    if text.count("(") > 1:
        text = _SCALAR.sub(r"\1", text)
    for _ in range(_DEEPEST):
        if (inner := _unwrapped(text)) is None:
            break
        text = inner.strip()
    if "]" in text:
        text, seams = _BETWEEN_LISTS.subn(",", text)
        if seams and len(text.replace(",", " ").split()) != seams + 1:
            numbers = re.split(r"[\s,\[\]]+", text.strip(" ["))
            cause = f"holds {seams + 1} vectors, and a row must hold one"
            raise _NoVector(cause, len(numbers) * is_number(numbers[0]))
    if "'" in text or '"' in text:
        text = re.sub(r"""(["'])([^"',]{1,40})\1""", r"\2", text)
    if "..." in text or "…" in text:
        raise _NoVector(_CUT_SHORT, _numbers_shown(text))
    if ";" in text or "|" in text:
        items = text.rstrip(";|").split(";" if ";" in text else "|")
    elif "," in text and not _SPACED.search(text, 0, 200):
        return text.removesuffix(",")
    else:
        items = text.split()
    if "," not in text:
        return ",".join(items)
    if mark != ",":
        remedy = Aside(", or pass " + Arg("decimal", ","))
        raise _NoVector("has commas within its values; write decimals with a point" + remedy)
    return ",".join(item.replace(",", ".") for item in items)


def _unwrapped(text: str) -> str | None:
    """What the outermost brackets hold, or None if there are none."""
    start = text.find("[")
    if start >= 0 and _BEFORE_SQUARE.fullmatch(text, 0, start):
        end = text.rfind("]")
        if end > start and not _AFTER_SQUARE.match(text, end + 1):
            return None
    elif opening := _ROUND.match(text):
        start = opening.end() - 1
        end = text.rfind(")" if text[start] == "(" else "}")
        if end > start and text[end + 1 : end + 2] not in ("", "'", '"', ","):
            return None
    else:
        return None
    if end < start:
        cause = "was cut short when it was saved: its bracket does not close"
        raise _NoVector(cause, _numbers_shown(text[start:].lstrip("[({")))
    return text[start + 1 : end]


def _numbers_shown(text: str) -> int:
    items = text.replace("...", " ").replace("…", " ").replace(",", " ").split()
    return len(items) if len(items) > 1 and all(map(is_number, items[:-1][:_LOOKED_AT])) else 0
