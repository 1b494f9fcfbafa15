"""The job that takes rows out of an index by their ids."""

import hashlib
import json
import warnings
from typing import Any

import pyarrow as pa

from re_dist.common.threads import spans
from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.index.edit.change import Change, apply, begin, in_place
from re_dist.index.edit.drift import after_removal
from re_dist.index.folder.ids import BATCH, STRINGS
from re_dist.index.folder.stored import Folder, numbering_of
from re_dist.index.inputs.sources import digest
from re_dist.index.write.contents import read_contents
from re_dist.index.write.ids.buckets import EXAMPLES
from re_dist.index.write.ids.resolving import IdResolver
from re_dist.index.write.summary import discard_evaluation
from re_dist.io.ids import is_named, read_ids
from re_dist.io.ids.columns import names_ids
from re_dist.io.output import OutputFolder


def remove_rows(session: Session, index: Folder, ids: Any, column: str | None) -> Report:
    """`ids` is a list, or its file, of which `column` may name a column.

    Ids that the index lacks may have been erased, so only the returned report names them.
    """
    session, old = begin(session, index)
    before, numbering = old.report, numbering_of(old.report)
    unwanted = read_ids(ids, text=numbering.kind == STRINGS, column=column).unique()
    removed = _digest(unwanted)
    repeated = before["fingerprint"].get("removed") == removed
    if repeated and session.resume and in_place(old.folder, session.output):
        session.say("already finished")
        return before | {"missing": before["missing"] | {"examples": []}}
    examples: list[Any] = []

    def work(job: Job, folder: OutputFolder) -> Report:
        old.require_unchanged()
        found, staging = read_contents(job, old, with_ids=True), folder.checkpoints / "written"
        ledger = IdResolver(
            numbering.kind, numbering.held, staging, (), old, found.held, [unwanted]
        )
        settled = ledger.settle(job, len(unwanted))
        change = Change(
            staging=staging,
            numbering=numbering,
            settings=found.settings,
            on_disk=before["on_disk"],
            dropped=settled.dropped,
            new_map=numbering.kind == STRINGS,
        )
        report, _, sizes = apply(job, folder, old, found, change)
        discard_evaluation(folder)
        # A file's first line is looked up even if it reads as a header, in case it is an id.
        header = is_named(ids) and any(
            name == unwanted[0].as_py() and names_ids(str(name))
            for name in settled.missing_examples[:1]
        )
        examples.extend(settled.missing_examples[header:])
        return report | {
            "drift": after_removal(before, sizes),
            "removed": sum(settled.dropped.values()),
            "missing": {"ids": settled.missing - header},
            "duplicates": settled.duplicates,
        }

    with old:
        report = session.run("index", {}, {"removed": removed, "from": digest(before)}, work)
    missing = report["missing"] | {"examples": examples}
    if examples:
        some = ", ".join(map(repr, examples[:EXAMPLES]))
        warnings.warn(
            f"ids that are not in the index: {missing['ids']:,} of {len(unwanted):,}"
            f"{', such as' if missing['ids'] > EXAMPLES else ':'} {some}",
            stacklevel=3,
        )
    return report | {"missing": missing}


def _digest(ids: pa.Array) -> str:
    whole = hashlib.sha256()
    for span in spans(len(ids), BATCH):
        whole.update(json.dumps(ids[span].to_pylist()).encode())
    return whole.hexdigest()[:16]
