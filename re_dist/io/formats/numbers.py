"""How a file spells its numbers."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from re_dist.errors import Arg, Aside, InputError, Words

_MISSING = re.compile(
    r"|n/?a|<na>|null|none|\\n|[?.–-]|#(n/a|div/0!|value!|num!|ref!|name\?)"
    r"|[+-]?(nan(\(\w*\))?|1\.#(qnan|snan|ind)0*)",
    re.IGNORECASE,
)
_WORDS = {"true": 1.0, "false": 0.0}
_WORDS |= {
    sign + word: float(sign + "inf")
    for sign in ("", "+", "-")
    for word in ("inf", "infinity", "1.#inf")
}
_ORDINARY = re.compile(r"-?[0-9]{1,20}(\.[0-9]{1,30})?(e[+-][0-9]{1,3})?")
_JOINED = re.compile(r"-?[0-9]+(?:[, ]-?(?:0|[1-9][0-9]*+))++")
_LONGEST = 400  # characters of a number: float64's largest, written out, has 309
_SPACES = "\u00a0\u202f\u2009'’"


@dataclass(frozen=True)
class Spelling:
    """`mark` is the decimal mark, and `groups` the characters that may set off thousands."""

    mark: str = "."
    groups: str = _SPACES

    def parse(self, cell: str) -> float | None:
        """NaN for a missing value, and None for what is no number."""
        cell = cell.strip().replace("−", "-")
        if len(cell) <= _LONGEST and _pattern(self).fullmatch(cell):
            return float(cell.translate(_translation(self)))
        return math.nan if _MISSING.fullmatch(cell) else _WORDS.get(cell.lower())

    def objection(self, cell: str, column: str) -> Words:
        """The fault of a cell that `parse` refused."""
        cause = f"{cell.strip()[:40]!r} in column {column} is not a number"
        if re.fullmatch(r"\s*[+-]?[0-9]+[.,][0-9]+\s*", cell):
            return f"{cause} with the decimal mark {self.mark!r}" + Aside(
                " (see " + Arg("decimal") + ")"
            )
        return cause


_POINT, _COMMA = Spelling(".", _SPACES + ","), Spelling(",", _SPACES + " .")


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    """Whether this is a number, or a missing one, in any spelling."""
    if _ORDINARY.fullmatch(cell):
        return True
    return _POINT.parse(cell) is not None or _COMMA.parse(cell) is not None


def joined_integers(cell: str) -> int:
    """How many whole numbers it can be, if several. 189,68 and 212 161 179 can also be one."""
    cell = cell.strip()
    return 1 + cell.count(",") + cell.count(" ") if _JOINED.fullmatch(cell) else 0


def find_spelling(cells: Iterable[tuple[int, str]], decimal: str | None) -> Spelling:
    """From cells with their line numbers. 1,234 is never guessed to be one thing or the other."""
    if decimal is not None:
        return _POINT if decimal == "." else _COMMA
    shown: dict[Spelling, tuple[int, str]] = {}
    grouped, open_comma = set(), None
    for line, cell in cells:
        if "," not in cell and ("." not in cell or _POINT in shown):
            continue
        fits = [spelling for spelling in (_POINT, _COMMA) if spelling.parse(cell) is not None]
        if len(fits) == 1:
            shown.setdefault(fits[0], (line, cell))
            if fits[0].groups[-1] in cell:
                grouped.add(fits[0])
        elif fits and "," in cell:
            open_comma = open_comma or (line, cell)
    if len(shown) == 2:
        (line, one), (other_line, other) = shown.values()
        raise InputError(
            f"{other.strip()} has another decimal mark than {one.strip()} on line {line}",
            "mend the file",
            "pass " + Arg("decimal", ".") + " or " + Arg("decimal", ","),
            line=other_line,
        )
    if open_comma and not shown:
        raise InputError(
            f"the comma in {open_comma[1].strip()} may mark decimals or thousands",
            "write numbers as 1234.5",
            "pass " + Arg("decimal", ",") + " or " + Arg("decimal", "."),
            line=open_comma[0],
        )
    found = next(iter(shown), _POINT)
    if found in grouped or (found is _POINT and open_comma):
        return found
    return Spelling(found.mark, found.groups[:-1])


@cache
def _pattern(spelling: Spelling) -> re.Pattern[str]:
    mark = re.escape(spelling.mark)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{spelling.groups}][0-9]{{3}})+)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+|[dD][+-][0-9]+)?"
    )


@cache
def _translation(spelling: Spelling) -> dict[int, int | None]:
    return str.maketrans(spelling.mark + "dD", ".ee", spelling.groups)
