"""The next version of an index, among a job's checkpoints. Only shards that change are written."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.engine.job import Job
from re_dist.engine.seals import write_sealed
from re_dist.engine.session import Report
from re_dist.index.folder.ids import ID_MAP, Numbering
from re_dist.index.folder.pinned import ARRAYS_VERSION, PinnedIndex
from re_dist.index.folder.runs import StoredRun
from re_dist.index.folder.spans import SHARDS, joined_spans
from re_dist.index.folder.stored import ENCODER, INDEX, lists_name, numbering_of, rows_by_file
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.write.contents import Contents, read_contents
from re_dist.index.write.files import Content, Form, OldRows, write_shards
from re_dist.index.write.resolving import UNWANTED, ResolvedIds
from re_dist.index.write.summary import describe_index
from re_dist.io.manifest import Manifest, StoredFile
from re_dist.io.output import OutputFolder
from re_dist.io.published import Published
from re_dist.io.storage import Checksum, Location

WRITTEN = "written"
"""The folder of a draft's files."""


@dataclass(frozen=True)
class Change:
    """Each shard gains its `runs`, and loses the rows that `ids` has dropped.

    `numbering` is that which follows. The ids of the runs go on `by_position`, or do not.
    """

    numbering: Numbering
    runs: Mapping[str, Sequence[StoredRun]] = field(default_factory=dict)
    ids: ResolvedIds = field(default_factory=ResolvedIds)
    by_position: bool = True


@dataclass(frozen=True)
class Draft:
    """An index that can be searched and is not yet published.

    Its lists have `gained` so many rows, and have these `sizes`.
    """

    index: PinnedIndex
    form: Form
    rewritten: list[str]
    gained: np.ndarray
    sizes: np.ndarray

    def with_report(self, report: Report) -> "Draft":
        version = replace(self.index.version, report=self.index.report | report)
        return replace(self, index=PinnedIndex(version))

    def hand_over(self, folder: OutputFolder) -> Report:
        for file in self.index.files.values():
            folder.adopt(file)
        return self.index.report


def write_draft(
    job: Job, output: Location, old: Contents, form: Form, change: Change, stage: str = WRITTEN
) -> Draft:
    """The index with `old` contents after a change, for the folder `output`."""
    assert job.checkpoints is not None
    staging, dropped = job.checkpoints.location / stage, change.ids.dropped
    # Places serve as ids for as long as no row has been left out, by an edit or by FAISS.
    held = numbering_of(old.index.report).held if old.index else 0
    whole = old.rows == {INDEX: held} and not any(dropped.values())
    positions = old.finds_positions and whole and change.by_position
    form = replace(form, maps_ids=not (form.model.factory.holds_ids or positions))
    files, contents = _kept_files(output, old, form, change), []
    if old.index and stage != WRITTEN:  # the lists that this job has just written hold no settings
        own, lists = job.checkpoints.location / WRITTEN, {*map(lists_name, old.rows)}
        files |= {
            k: file for k, file in old.index.files.items() if k in lists and file.folder == own
        }
    for name, count in old.rows.items():
        if name not in files:
            unwanted = staging / UNWANTED if dropped.get(name) else None
            rows = OldRows(old.index.opener(name), count, unwanted) if old.index and count else None
            contents.append(
                Content(name, change.runs.get(name, ()), rows, lists_name(name) in files)
            )
    with job.timing("writing"):
        written = write_shards(job, form, contents, staging)
    lengths = {name: old.index.report["bytes"][name] for name in files} if old.index else {}
    lengths |= {name: checksum.size for name, checksum in written.files.items()}
    sizes, new = old.sizes + written.gained - written.lost, dict(written.files)
    if change.ids.id_map:
        new[ID_MAP] = change.ids.id_map
    elif old.index and ID_MAP in old.index.files:
        files[ID_MAP] = old.index.files[ID_MAP]
    if arrays := form.model.encoder_arrays():
        new[ENCODER] = _write_arrays(staging / ENCODER, arrays)
    if len(old.rows) > 1:
        runs = enumerate(change.runs.get(name, ()) for name in old.rows)
        added = [(number, *run.span) for number, own in runs for run in own]
        spans = joined_spans([*old.spans.tolist(), *added])
        new[SHARDS] = _write_arrays(staging / SHARDS, {"spans": spans, "sizes": sizes})
    files |= {name: StoredFile(staging, name, name, checksum) for name, checksum in new.items()}
    counts, lengths = old.rows | written.rows, dict(sorted(lengths.items()))
    report = describe_index(form, change.numbering, counts, lengths, sizes)
    index = PinnedIndex(Published(output, Manifest(files=files), report))
    return Draft(index, form, sorted(written.rows), written.gained, sizes)


def with_settings(job: Job, index: PinnedIndex, evaluation: Report) -> Draft:
    """The same rows under the search settings that an evaluation chose."""
    point, before, found = evaluation["chosen"], index.report, read_contents(job, index)
    assert found.model is not None
    settings = found.settings.overridden(SearchSettings.from_json(point), len(found.sizes))
    form, change = Form(found.model, settings, before["on_disk"]), Change(numbering_of(before))
    stage = "tuned-" + "-".join(map(str, astuple(settings)))
    draft = write_draft(job, index.folder, found, form, change, stage)
    scan = {"mean": point["scanned"], "p99": point["scanned_p99"]}
    report = before | draft.index.report
    report["lists"]["expected_scan"] = scan | {"queries": evaluation["queries"]["rows"]}
    return draft.with_report(report | {"renumbered": found.renumbered})


def _kept_files(
    output: Location, old: Contents, form: Form, change: Change
) -> dict[str, StoredFile]:
    """Those of the shards that stay as they are, and where they are."""
    if old.index is None or not old.index.folder.is_same(output):
        return {}
    before, files = old.index.report, old.index.files
    if (form.on_disk, form.settings) != (before["on_disk"], old.settings):
        return {}
    return {
        file: files[file]
        for name, count in rows_by_file(before).items()
        if count == old.rows[name] and not (change.runs.get(name) or change.ids.dropped.get(name))
        for file in (name, lists_name(name))[: 1 + form.on_disk]
    }


def _write_arrays(file: Location, arrays: Arrays) -> Checksum:
    versioned: dict[str, Any] = {**arrays, "format_version": ARRAYS_VERSION}
    np.savez(buffer := io.BytesIO(), **versioned)
    return write_sealed(file, [buffer.getvalue()])
