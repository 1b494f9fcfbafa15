"""An edit starts from an index that exists, whose model is given."""

import hashlib
import json
import warnings
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from re_dist.common.threads import spans
from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.index.build.drift import after_removal
from re_dist.index.build.pipeline import Delta, Trained, make_version
from re_dist.index.build.tuning import StandingTarget, Target
from re_dist.index.evaluate.base import Given, recorded_inputs
from re_dist.index.folder.ids import BATCH
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.report import repeats_ids
from re_dist.index.write.contents import Contents, read_contents
from re_dist.index.write.draft import Draft
from re_dist.index.write.files import Form
from re_dist.index.write.ids.buckets import EXAMPLES
from re_dist.index.write.resolving import ResolvedIds
from re_dist.io.ids.columns import names_ids
from re_dist.io.manifest import Add
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location

INHERITED = ("reason", "candidates", "sources", "training")


@dataclass(frozen=True)
class Removal:
    """The distinct `ids` of a list. Those that prove `missing` are named here, and in no file.

    They may have been erased. The first of a file's lines `may_be_header`.
    """

    ids: pa.Array
    may_be_header: bool = False
    missing: list[Any] = field(default_factory=list)

    def digest(self) -> str:
        whole = hashlib.sha256()
        for span in spans(len(self.ids), BATCH):
            whole.update(json.dumps(self.ids[span].to_pylist()).encode())
        return whole.hexdigest()[:16]

    def describe(self, resolved: ResolvedIds) -> Report:
        header = self.may_be_header and any(
            name == self.ids[0].as_py() and names_ids(str(name))
            for name in resolved.missing_examples[:1]
        )
        self.missing[:] = resolved.missing_examples[header:]
        return {"removed": resolved.removed, "missing": {"ids": resolved.missing - header}}

    def with_missing(self, report: Report) -> Report:
        count = report["missing"]["ids"]
        if self.missing:
            warnings.warn(
                f"ids that are not in the index: {count:,} of {len(self.ids):,}"
                f"{', such as' if count > EXAMPLES else ':'} "
                f"{', '.join(map(repr, self.missing[:EXAMPLES]))}",
                stacklevel=5,
            )
        return report | {"missing": {"ids": count, "examples": self.missing}}


def standing_target(before: Report, queries: Rows | None, *added: Given) -> StandingTarget:
    return StandingTarget(lambda: recorded_inputs(before, *added), queries)


@dataclass(frozen=True, kw_only=True)
class OldIndex:
    """The start of an edit that adds nothing."""

    index: PinnedIndex
    delta: Delta
    removal: Removal | None
    on_disk: bool

    def edit(
        self, session: Session, settings: Report, inputs: Report, target: Target | StandingTarget
    ) -> Report:
        def work(job: Job, folder: OutputFolder) -> Report:
            self.index.require_unchanged()
            report = make_version(self, self.delta, target, job, folder)
            folder.adds = self.adds(job)
            self.index.require_unchanged()
            return report

        if self.index.folder.is_same(Location.parse(session.output)):
            session = session.editing(Location.parse(session.output))
        with self.index:
            report = session.run("index", settings, inputs, work, [self.delta.rows])
        return self.removal.with_missing(report) if self.removal else report

    def adds(self, job: Job) -> tuple[Add, ...]:
        return self.index.version.manifest.adds

    def contents(self, job: Job) -> Contents:
        return read_contents(job, self.index)

    def trained(self, job: Job, old: Contents, rows: Rows) -> Trained:
        assert old.model is not None
        report = {key: self.index.report[key] for key in INHERITED} | {"renumbered": old.renumbered}
        return Trained(Form(old.model, old.settings, self.on_disk), report, rows)

    def describe(
        self, job: Job, trained: Trained, rows: Rows, ids: ResolvedIds, draft: Draft
    ) -> Report:
        target, changed = self.index.report.get("target"), rows.n + sum(ids.dropped.values())
        return {
            "target": target and target | {"changed": target["changed"] + changed},
            "drift": after_removal(self.index.report, draft.sizes),
            "repeated_ids": repeats_ids(self.index.report),
            "rewritten": draft.rewritten,
            **(self.removal.describe(ids) if self.removal else {}),
        }
