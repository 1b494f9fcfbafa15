"""Which column of a table is the list of ids."""

import re
from collections.abc import Sequence

from re_dist.errors import InputError
from re_dist.io.formats.names import listed

_NAME_OF_IDS = re.compile(
    r"(# ?)?(([^\W\d]+[ _.-])*(ids?|keys?|skus?|[ug]uids?)|(?-i:[A-Za-z]*[a-z](Id|ID)s?)|_id)",
    re.IGNORECASE,
)
_ROW_INDEX = re.compile(r"|Unnamed: \d+|__index_level_\d+__")


def names_ids(name: str) -> bool:
    return bool(_NAME_OF_IDS.fullmatch(name.strip()))


def id_column(names: Sequence[str], column: str | None) -> int:
    """The place of `column`, a name or a position from 1, or of the one that must be meant."""
    if column is not None:
        for fold in (str, str.casefold):
            if fold(column) in (folded := list(map(fold, names))):
                return folded.index(fold(column))
        if column.isdecimal() and 1 <= int(column) <= len(names):
            return int(column) - 1
        raise InputError(f"has no column {column}; it has {listed(names) or 'none'}")
    own = [place for place, name in enumerate(names) if not _ROW_INDEX.fullmatch(name)]
    plain = [place for place in own if names[place].lower() == "id"]
    for places in (own, plain, [place for place in own if names_ids(names[place])]):
        if len(places) == 1:
            return places[0]
    raise InputError(
        f"has the columns {listed(names)}, and which holds the ids is not plain",
        "call that one id",
        "save it alone",
    )
