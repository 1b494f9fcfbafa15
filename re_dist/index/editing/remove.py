"""The job that takes rows out of an index by their ids."""

import hashlib
import json
import warnings
from typing import Any

import pyarrow as pa

from re_dist.core.threads import spans
from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.index.editing.edit import Change, apply, begin, in_place
from re_dist.index.ids import BATCH, STRINGS
from re_dist.index.ledger.buckets import EXAMPLES
from re_dist.index.ledger.settling import Ledger
from re_dist.index.ledger.survey import survey
from re_dist.index.sources import digest
from re_dist.index.stored import Folder, numbering_of
from re_dist.io.ids import read_ids
from re_dist.io.output import OutputFolder


def remove_rows(session: Session, index: Folder, ids: Any, column: str | None) -> Report:
    """`ids` is a list, or its file, of which `column` may name a column."""
    session, old = begin(session, index)
    before, numbering = old.report, numbering_of(old.report)
    unwanted = read_ids(ids, text=numbering.kind == STRINGS, column=column).unique()
    removed = _digest(unwanted)
    repeated = before["fingerprint"].get("removed") == removed
    if repeated and session.resume and in_place(old.folder, session.output):
        session.say("already finished")
        return before

    def work(job: Job, folder: OutputFolder) -> Report:
        old.require_unchanged()
        found, staging = survey(job, old, with_ids=True), folder.checkpoints / "written"
        ledger = Ledger(numbering.kind, numbering.held, staging, (), old, found.held, [unwanted])
        settled = ledger.settle(job, len(unwanted))
        change = Change(
            staging=staging,
            numbering=numbering,
            nprobe=found.nprobe,
            on_disk=before["on_disk"],
            dropped=settled.dropped,
            new_map=numbering.kind == STRINGS,
        )
        return apply(job, folder, old, found, change).report | {
            "removed": sum(settled.dropped.values()),
            "missing": {"ids": settled.missing, "examples": settled.missing_examples},
            "duplicates": settled.duplicates,
        }

    with old:
        report = session.run("index", {}, {"removed": removed, "from": digest(before)}, work)
    if (missing := report["missing"])["ids"]:
        some = ", ".join(map(repr, missing["examples"][:EXAMPLES]))
        warnings.warn(
            f"ids that are not in the index: {missing['ids']:,} of {len(unwanted):,}"
            f"{', such as' if missing['ids'] > EXAMPLES else ':'} {some}",
            stacklevel=3,
        )
    return report


def _digest(ids: pa.Array) -> str:
    whole = hashlib.sha256()
    for span in spans(len(ids), BATCH):
        whole.update(json.dumps(ids[span].to_pylist()).encode())
    return whole.hexdigest()[:16]
