"""What all edits share: one editor at a time, and writing only the shards that change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.index.folder.ids import ID_MAP, Numbering
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.report import repeats_ids
from re_dist.index.folder.runs import StoredRun
from re_dist.index.folder.stored import (
    INDEX,
    Folder,
    lists_name,
    numbering_of,
    read_index_report,
    rows_by_file,
)
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.write.contents import Contents
from re_dist.index.write.files import Content, Form, OldRows, write_shards
from re_dist.index.write.ids.resolving import UNWANTED
from re_dist.index.write.summary import describe_index, stage_encoder
from re_dist.io.output import OutputFolder
from re_dist.io.storage import Location
from re_dist.io.storage.uris import endpoint_of

INHERITED = ("reason", "candidates", "duplicates", "sources", "training", "drift")


@dataclass(frozen=True, kw_only=True)
class Change:
    """Each shard gains its `runs` and loses so many `dropped` rows, which the ledger has named.

    `numbering` is that which follows. The ids of the runs go on `by_position`, or do not.
    The index's files, and any new map of ids, are among the checkpoints in `staging`.
    """

    staging: Location
    numbering: Numbering
    settings: SearchSettings
    on_disk: bool
    runs: Mapping[str, Sequence[StoredRun]] = field(default_factory=dict)
    dropped: Mapping[str, int] = field(default_factory=dict)
    by_position: bool = True
    new_map: bool = False


class Edited(NamedTuple):
    """The new report, the rows that each list has `gained`, and the `sizes` of the lists."""

    report: Report
    gained: np.ndarray
    sizes: np.ndarray


def begin(session: Session, index: Folder) -> tuple[Session, PinnedIndex]:
    """The session in which to edit an index, and the index as it is now."""
    folder = Location.parse(index)
    if in_place(folder, session.output):
        read_index_report(folder)
        session = replace(session, overwrite=True)
        with OutputFolder(folder, overwrite=True, resume=True):
            pass  # entering refuses a second editor, and completes what a kill left half in place
    return session, PinnedIndex(folder, read_index_report(folder))


def in_place(index: Location, output: Any) -> bool:
    """Buckets of one name can lie in different stores."""
    places = (index, Location.parse(output))
    return len({(place.scheme, endpoint_of(place.options), place.path) for place in places}) == 1


def apply(
    job: Job,
    folder: OutputFolder,
    old: PinnedIndex,
    found: Contents,
    change: Change,
    queries: np.ndarray | None = None,
) -> Edited:
    """Stage the changed index. The expected scan is that of `queries`."""
    assert found.model is not None
    before, reported = old.report, rows_by_file(old.report)
    # Places serve as ids for as long as no row has been left out, by an edit or by FAISS.
    whole = found.rows == {INDEX: numbering_of(before).held} and not any(change.dropped.values())
    positions = found.finds_positions and whole and change.by_position
    maps_ids = not (found.model.factory.holds_ids or positions)
    form = Form(found.model, change.settings, maps_ids, change.on_disk)
    keeps = in_place(old.folder, folder.location)
    keeps &= (form.on_disk, form.settings) == (before["on_disk"], found.settings)
    contents, lengths = [], {}
    for name, count in found.rows.items():
        runs, dropped = change.runs.get(name, ()), change.dropped.get(name)
        if keeps and not runs and not dropped and count == reported[name]:
            for file in (name, lists_name(name))[: 1 + form.on_disk]:
                folder.adopt(folder.location / file, file)
                lengths[file] = before["bytes"][file]
        else:
            rows = OldRows(old, count, change.staging / UNWANTED if dropped else None)
            contents.append(Content(name, runs, rows if count else None))
    with job.timing("writing"):
        written = write_shards(job, form, contents, change.staging)
    for name in (*written.lengths, *[ID_MAP] * change.new_map):
        folder.adopt(change.staging / name, name)
    if ID_MAP in before["files"] and not change.new_map:
        folder.adopt(folder.location / ID_MAP, ID_MAP)
    stage_encoder(folder, form)
    counts, lengths = found.rows | written.rows, dict(sorted((lengths | written.lengths).items()))
    sizes = found.sizes + written.gained - written.lost
    report = {key: before[key] for key in INHERITED}
    report |= {"renumbered": found.renumbered(before), "repeated_ids": repeats_ids(before)}
    report["rewritten"] = sorted(written.rows)
    report |= describe_index(form, change.numbering, counts, lengths, sizes, queries)
    return Edited(report, written.gained, sizes)
