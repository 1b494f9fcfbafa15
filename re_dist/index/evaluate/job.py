"""The job that scores an index, and stores the nprobe that reaches a target."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

from re_dist.common.checks import require_whole
from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.errors import Arg, BadSetting, InputError
from re_dist.index.evaluate.base import Given, open_base
from re_dist.index.evaluate.kept import keeps_vectors
from re_dist.index.evaluate.measure import measure, require_measurable
from re_dist.index.evaluate.recall import recall_of
from re_dist.index.evaluate.truth_files import (
    read_truth,
)
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.stored import Folder, read_index
from re_dist.index.inputs.sources import SearchableRows, Source, digest
from re_dist.index.model.factory import Factory
from re_dist.index.model.queries import TOP
from re_dist.index.search.queries import column_of_queries, require_dimension
from re_dist.index.settings import check_target
from re_dist.index.write.draft import with_settings
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.vectors.metric import on_metric

MOST_QUERIES = 100_000
_TUNING = "settings index k queries rests_on counts_ties threads results other_settings chosen"
EVALUATION = "evaluation"
"""The folder within an index's own to which `evaluate` writes by default."""


class OutOfReach(InputError):
    """No search settings give an index the recall that was asked for."""


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """With no `truth`, the rows are searched in full: `base`, or else the index's own input.

    With no `queries`, some of those rows serve, each left out of its own results. With no `k`,
    the depth is that of the index's target, or else 10.
    """

    index: Folder
    queries: Source | None
    truth: str | None = None
    base: Any = None
    nprobes: Sequence[int] | None = None
    target: float | None = None
    k: int | None = None


def run_evaluation(session: Session, asked: Evaluation) -> Report:
    """If there is a `target`, the index is changed only where the report has a `chosen_nprobe`."""
    index = PinnedIndex(read_index(asked.index))
    built = index.report
    _check(asked, built, session)
    rows = _open_queries(asked.queries, built) if asked.queries else None
    sources, needed = list[Given](), asked.truth is None or asked.base is not None
    with nullcontext() if needed else suppress(InputError):
        sources = open_base(asked.base, built)
    truth = None
    if rows and asked.truth:
        truth = read_truth(
            asked.truth, rows.n, built, has_rows=bool(sources) or keeps_vectors(built)
        )
    neighbours = truth.ids.shape[1] if truth else built["rows"] - (rows is None)
    k = depth_of(built, asked.k)
    require_measurable(neighbours, asked.target, k)

    def work(job: Job, folder: OutputFolder) -> Report:
        report = measure(
            job,
            folder.path,
            index,
            sources,
            queries=rows,
            truth=truth,
            nprobes=asked.nprobes,
            target=asked.target,
            k=k,
        )
        index.require_unchanged()
        return report

    settings = {"nprobe": asked.nprobes and list(asked.nprobes), "target_recall": asked.target}
    settings |= {"k": k} if k != TOP else {}
    inputs = {
        "index": digest({key: built[key] for key in ("settings", "fingerprint")}),
        "queries": rows and rows.fingerprint(),
        "truth": [some.rows.fingerprint() for some in sources]
        if truth is None
        else digest({"ids": truth.ids[:, :k].tolist()}),
    }
    with index:
        reads = [some.rows for some in sources] + ([rows] if rows else [])
        report = session.run("evaluate", settings, inputs, work, reads)
        if report["chosen"] and target_record(report) != built.get("target"):
            _store_settings(session, index, report)
    return report


def _store_settings(session: Session, index: PinnedIndex, evaluation: Report) -> None:
    """An edit, after which the report still describes the job that made the rows what they are."""

    def work(job: Job, folder: OutputFolder) -> Report:
        index.require_unchanged()
        folder.adds, draft = index.version.manifest.adds, with_settings(job, index, evaluation)
        tuning = {key: evaluation[key] for key in (*_TUNING.split(), "chosen_nprobe")}
        tuned = {"rewritten": draft.rewritten, "tuning": tuning, "target": target_record(tuning)}
        return draft.hand_over(folder) | tuned

    chosen = {"nprobe": evaluation["chosen_nprobe"]}
    inputs = {"from": digest(index.report)}
    session.editing(index.folder).run("index", chosen, inputs, work)


def depth_of(built: Report, k: int | None) -> int:
    return k or (built.get("target") or {}).get("k", TOP)


def target_record(tuning: Report) -> Report:
    """The report's `target`, by which an edit knows whether to tune again."""
    target, measured = tuning["settings"]["target_recall"], recall_of(tuning["chosen"])
    return {
        "recall": target,
        "k": tuning["k"],
        "measured": measured,
        "reached": measured >= target,
        "rests_on": tuning["rests_on"],
        "rows": tuning["index"]["rows"],
        "changed": 0,
    }


def require_lists(built: Report) -> None:
    if not built["lists"]:
        raise BadSetting(
            f"{built['factory']} has no lists, and so no nprobe to choose",
            "leave out " + Arg("target_recall"),
            "leave out " + Arg("nprobe"),
        )


def require_reached(report: Report) -> None:
    if (target := report["settings"]["target_recall"]) is not None and not report["chosen_nprobe"]:
        best, k = max(map(recall_of, report["results"] + report["other_settings"])), report["k"]
        raise OutOfReach(
            f"no nprobe reaches a {k}@{k} of {target:g}: the best is {best:.4f}, and the index is "
            "unchanged",
            "lower the target",
            "build with longer codes or RFlat",
        )


def _check(asked: Evaluation, built: Report, session: Session) -> None:
    index, lists = Location.parse(asked.index), Factory.parse(built["factory"]).lists
    if index.is_same(Location.parse(session.output)):
        raise BadSetting("holds the index", "write the evaluation to another folder", at=index)
    if not built["rows"]:
        raise InputError("is trained and empty", "add rows with `re-dist index --add-to`", at=index)
    if asked.nprobes or asked.target is not None:
        require_lists(built)
    if asked.queries is None and (asked.truth or built["rows"] < 2):
        raise BadSetting(Arg("truth") + ", or an index of one row, needs " + Arg("queries"))
    for nprobe in asked.nprobes or ():
        # Whoever left the factory to re-dist cannot know its lists.
        require_whole("nprobe", nprobe, 1, 2**31 - 1 if built["reason"] else lists)
    check_target(asked.target, asked.k)


def _open_queries(source: Source, built: Report) -> Rows:
    source = replace(source, column=column_of_queries(source.data, source.column))
    rows = SearchableRows(source.as_built(built).open(need_ids=False))
    require_dimension(rows, built["dimension"])
    if rows.n > MOST_QUERIES:
        raise BadSetting(
            Arg("queries") + f" has {rows.n:,} rows, and the limit is {MOST_QUERIES:,}"
        )
    on_metric(rows, built["metric"]).read(0, rows.n)  # which refuses an invalid row
    return rows
