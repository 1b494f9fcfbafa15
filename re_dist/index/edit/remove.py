"""The job that takes rows out of an index by their ids."""

from typing import Any

from re_dist.engine.session import Report, Session
from re_dist.index.build.pipeline import Delta
from re_dist.index.build.tuning import StandingTarget, Target
from re_dist.index.edit.old import OldIndex, Removal, standing_target
from re_dist.index.folder.ids import STRINGS
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.stored import Folder, numbering_of, read_index
from re_dist.index.inputs.sources import digest, no_rows
from re_dist.io.ids import is_named, read_ids


def remove_rows(session: Session, index: Folder, ids: Any, column: str | None) -> Report:
    """`ids` is a list, or its file, of which `column` may name a column."""
    old = PinnedIndex(read_index(index))
    removal = read_removal(ids, old.report["ids"], column)
    return apply_removal(session, old, removal, standing_target(old.report, None))


def read_removal(ids: Any, kind: str, column: str | None) -> Removal:
    return Removal(read_ids(ids, text=kind == STRINGS, column=column).unique(), is_named(ids))


def apply_removal(
    session: Session, old: PinnedIndex, removal: Removal, target: Target | StandingTarget
) -> Report:
    before = old.report
    delta = Delta(
        rows=no_rows(before["dimension"]),
        metric=before["metric"],
        numbering=numbering_of(before),
        kind=before["ids"],
        removed=[removal.ids],
    )
    start = OldIndex(index=old, delta=delta, removal=removal, on_disk=before["on_disk"])
    return start.edit(session, {}, {"removed": removal.digest(), "from": digest(before)}, target)
