"""The job that scores an index, and stores the nprobe that reaches a target."""

import os
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

from re_dist.common.checks import require_whole
from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.errors import InputError
from re_dist.index.edit.nprobe import store_settings
from re_dist.index.evaluate.base import Given, open_base
from re_dist.index.evaluate.kept import keeps_vectors
from re_dist.index.evaluate.measure import measure, require_measurable
from re_dist.index.evaluate.recall import TOP
from re_dist.index.evaluate.truth_files import (
    read_truth,
)
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.stored import read_index_report
from re_dist.index.inputs.sources import SearchableRows, Source, digest
from re_dist.index.model.factory import Factory
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search.queries import column_of_queries, require_dimension
from re_dist.index.settings import check_target
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.vectors.metric import on_metric

MOST_QUERIES = 100_000


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """With no `truth`, the rows are searched in full: `base`, or else the index's own input.

    With no `queries`, some of those rows serve, each left out of its own results.
    """

    index: str | os.PathLike[str]
    queries: Source | None
    truth: str | None = None
    base: Any = None
    nprobes: Sequence[int] | None = None
    target: float | None = None


def evaluate_index(session: Session, asked: Evaluation) -> Report:
    """If there is a `target`, the index is changed only where the report has a `chosen_nprobe`."""
    built = read_index_report(asked.index)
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
    require_measurable(neighbours, asked.target)
    index = PinnedIndex(Location.parse(asked.index), built)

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
        )
        index.require_unchanged()
        return report

    settings = {"nprobe": asked.nprobes and list(asked.nprobes), "target_recall": asked.target}
    inputs = {
        "index": digest({key: built[key] for key in ("settings", "fingerprint")}),
        "queries": rows and rows.fingerprint(),
        "truth": [some.rows.fingerprint() for some in sources]
        if truth is None
        else digest({"ids": truth.ids[:, :TOP].tolist()}),
    }
    with index:
        report = session.run("evaluate", settings, inputs, work)
        if (nprobe := report["chosen_nprobe"]) not in (None, built["nprobe"]):
            point = next(point for point in report["results"] if point["nprobe"] == nprobe)
            scan = {"mean": point["scanned"], "p99": point.get("scanned_p99")}
            scan["queries"] = report["queries"]["rows"]
            store_settings(session, index, SearchSettings(nprobe), scan)
    return report


def require_reached(report: Report) -> None:
    if (target := report["settings"]["target_recall"]) is not None and not report["chosen_nprobe"]:
        best = max(point["recall"]["10@10"] for point in report["results"])
        raise InputError(
            f"no nprobe reaches a 10@10 of {target:g}: the best is {best:.4f}, and the index "
            "is unchanged; lower the target, or build with longer codes or RFlat"
        )


def _check(asked: Evaluation, built: Report, session: Session) -> None:
    index, lists = Location.parse(asked.index), Factory.parse(built["factory"]).lists
    if Location.parse(session.output).path == index.path:
        raise InputError(f"{index}: holds the index; write the evaluation to another folder")
    if not built["rows"]:
        raise InputError(f"{index}: is trained and empty; add rows with `re-dist index --add-to`")
    if not lists and (asked.nprobes or asked.target is not None):
        raise InputError(
            f"{built['factory']} has no lists, and so no nprobe; "
            "leave out --nprobe and --target-recall"
        )
    if asked.queries is None and (asked.truth or built["rows"] < 2):
        raise InputError("--truth, or an index of one row, needs --queries")
    for nprobe in asked.nprobes or ():
        require_whole("nprobe", nprobe, 1, lists)
    check_target(asked.target)


def _open_queries(source: Source, built: Report) -> Rows:
    source = replace(source, column=column_of_queries(source.data, source.column))
    rows = SearchableRows(source.as_built(built).open(need_ids=False))
    require_dimension(rows, built["dimension"])
    if rows.n > MOST_QUERIES:
        raise InputError(f"--queries has {rows.n:,} rows, and the limit is {MOST_QUERIES:,}")
    on_metric(rows, built["metric"]).read(0, rows.n)  # which refuses an invalid row
    return rows
