"""Finding columns by what a user typed, and what a column's name says of it."""

import re
from collections.abc import Sequence

from re_dist.errors import Arg, InputError

_LABEL = re.compile(
    r"|#|unnamed: ?\d+|__index_level_\d+__|(row|line)[ _.]?(id|n[or]|num|number|names?)?|nr|no\.?"
    r"|(.*[ _.-])?(ids?|idx|index_?col|labels?)|index|key|class|target|cluster|category"
    r"|(?-i:.*[a-z](Id|ID))",
    re.IGNORECASE,
)
_VECTOR = re.compile(r"(^|[ _.-]|(?-i:(?=[EV])))(embeddings?|emb(ed)?s?|vec(tor)?s?)($|\.)", re.I)


def names_label(name: str) -> bool:
    """Whether a column of this name holds ids or labels, and so is no dimension."""
    return _LABEL.fullmatch(name.strip()) is not None


def names_vector(name: str) -> bool:
    return _VECTOR.search(name.strip()) is not None


def find_name(text: str, names: Sequence[str]) -> int | None:
    """The place of this very name, or else of the only one that is it in another letter case.

    A path may be written as `data[0].embedding` or `data.0.embedding`.
    """
    if text in names:
        return names.index(text)
    wanted = _folded(text)
    alike = [j for j, name in enumerate(names) if _folded(name) == wanted]
    return alike[0] if len(alike) == 1 else None


def find_within(text: str, names: Sequence[str]) -> list[int]:
    """The places of the fields that are nested in the column of this name."""
    prefix = _folded(text) + "."
    return [j for j, name in enumerate(names) if _folded(name).startswith(prefix)]


def find_columns(text: str, names: Sequence[str], numbered: int) -> list[int] | None:
    """The columns that "x,y,z", "2-11" or "3-" means. The first `numbered` have positions."""
    if (whole := find_name(text, names)) is not None:
        return [whole]
    found: list[int] = []
    for item in map(str.strip, text.split(",")):
        if (named := find_name(item, names)) is not None:
            found.append(named)
        elif span := re.fullmatch(r"([0-9]{1,9})(-([0-9]{1,9})?)?", item):
            low = int(span[1])
            high = int(span[3] or numbered) if span[2] else low
            if not 1 <= low <= high <= numbered:
                return None
            found += range(low - 1, high)
        else:
            return None
    return found


def as_ranges(places: Sequence[int]) -> str:
    """As a user names columns. Always ranges, since a column may have a number for its name."""
    runs: list[list[int]] = []
    for place in places:
        if runs and runs[-1][1] == place:
            runs[-1][1] += 1
        else:
            runs.append([place + 1, place + 1])
    return ",".join(f"{low}-{high}" for low, high in runs)


def listed(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(name if name.isprintable() and name else repr(name) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def several(what: str, names: Sequence[str]) -> InputError:
    return InputError(
        f"several {what} could hold the vectors ({listed(names)})",
        "choose one with " + Arg("column"),
    )


def _folded(name: str) -> str:
    return re.sub(r"\[0?\]|\.0(?=\.)", "", " ".join(name.splitlines())).strip().casefold()
