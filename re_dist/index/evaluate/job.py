"""The job that scores an index, and stores the nprobe that reaches a target."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.common.bfloat16 import widened
from re_dist.common.checks import require_whole
from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.errors import InputError
from re_dist.index.edit.nprobe import store_nprobe
from re_dist.index.evaluate.base import Given, NamedRows, held_rows, open_base, ranges_with, within
from re_dist.index.evaluate.plot import plot_recall
from re_dist.index.evaluate.probing import search_shards
from re_dist.index.evaluate.recall import TOP, Curve, Truth, usual_probes, without_own
from re_dist.index.evaluate.renumbered import renumbered_copy
from re_dist.index.evaluate.truth import FullSearch, as_compared, costs_of, search_all
from re_dist.index.evaluate.truth_files import (
    in_index,
    read_truth,
    require_nearest_first,
    write_truth,
)
from re_dist.index.folder.ids import STRINGS
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.report import has_duplicates
from re_dist.index.folder.stored import read_index_report
from re_dist.index.inputs.sources import SearchableRows, Source, digest
from re_dist.index.model.factory import Factory
from re_dist.index.search.queries import column_of_queries, require_dimension
from re_dist.index.settings import check_target
from re_dist.index.write.contents import read_contents
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.vectors.metric import on_metric
from re_dist.vectors.statistics import draw

MOST_QUERIES = 100_000
HELD_BACK = 2000
"""Rows that serve as queries where none are given. They measure a recall to about 0.005."""
KNOWN = 16
"""True neighbours kept for a query. A tie that goes beyond them takes a pass over the rows."""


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
    lists = Factory.parse(built["factory"]).lists
    _check(asked, built, lists, session)
    rows = _open_queries(asked.queries, built) if asked.queries else None
    metric, read = built["metric"], None if rows is None else widened(rows.read(0, rows.n))
    sources, needed = list[Given](), asked.truth is None or asked.base is not None
    with nullcontext() if needed else suppress(InputError):
        sources = open_base(asked.base, built)
    given = None
    if rows and asked.truth:
        given = read_truth(asked.truth, rows.n, built, has_rows=bool(sources))
    if (
        asked.target is not None
        and (built["rows"] - (rows is None) if given is None else given.shape[1]) < TOP
    ):
        raise InputError(f"--target-recall is for 10@10, which needs {TOP} true neighbours a query")
    by_ids = any(source.matched for source in sources)
    index, stack = PinnedIndex(Location.parse(asked.index), built), ExitStack()

    def work(job: Job, folder: OutputFolder) -> Report:
        found, searched, base = read_contents(job, index, with_ids=False), index, list[Rows]()
        # String ids are numbered in FAISS's file, and those numbers follow the recorded rows.
        told_apart = not has_duplicates(built) or (built["ids"] == STRINGS and not by_ids)
        if sources and (given is None or (told_apart and not found.renumbered(built))):
            base = held_rows(job, sources, index, found)
        if base and not told_apart:
            searched, found, base = renumbered_copy(job, index, found, base)
            stack.enter_context(searched)
        if asked.truth and given is not None and read is not None:
            queries, own = read, None
            truth = _measured(
                job,
                index,
                base,
                as_compared(read, metric),
                in_index(job, index, found, given[:, :KNOWN], asked.truth),
            )
            if truth.costs is not None:
                require_nearest_first(truth.costs, metric, asked.truth)
        else:
            suffix = "-by-place" * (by_ids or not told_apart)
            queries, own, truth = _computed(job, index, base, read, suffix)
        if told_apart:
            write_truth(job, folder, index, truth.ids[:, :TOP])
        points, k = np.ascontiguousarray(queries, np.float32), TOP + (own is not None)
        search = partial(search_shards, job, searched, found, points, k)
        curve = Curve(search, lists, truth, job.say, own)
        with job.timing("searching"):
            curve.measure((asked.nprobes or usual_probes(lists, found.nprobe)) if lists else [None])
            chosen = None if asked.target is None else curve.least_probes(asked.target)
        title = f"{built['factory']}, {built['rows']:,} rows"
        plot_recall(folder.path("recall.png"), curve.in_order(), title)
        index.require_unchanged()
        return {
            "index": {key: built[key] for key in ("factory", "metric", "rows", "dimension")},
            "queries": rows.describe() if rows else {"rows": len(queries), "held_back": True},
            "counts_ties": truth.costs is not None,
            "threads": job.pool.threads,
            "results": curve.in_order(),
            "chosen_nprobe": chosen,
        }

    settings = {"nprobe": asked.nprobes and list(asked.nprobes), "target_recall": asked.target}
    inputs = {
        "index": digest({key: built[key] for key in ("settings", "fingerprint")}),
        "queries": rows and rows.fingerprint(),
        "truth": [some.rows.fingerprint() for some in sources]
        if given is None
        else digest({"ids": given[:, :TOP].tolist()}),
    }
    with index, stack:
        report = session.run("evaluate", settings, inputs, work)
        if (nprobe := report["chosen_nprobe"]) not in (None, built["nprobe"]):
            point = next(point for point in report["results"] if point["nprobe"] == nprobe)
            scan = {"mean": point["scanned"], "p99": point.get("scanned_p99")}
            store_nprobe(session, index, nprobe, scan | {"queries": report["queries"]["rows"]})
    return report


def require_reached(report: Report) -> None:
    if (target := report["settings"]["target_recall"]) is not None and not report["chosen_nprobe"]:
        best = max(point["recall"]["10@10"] for point in report["results"])
        raise InputError(
            f"no nprobe reaches a 10@10 of {target:g}: the best is {best:.4f}, and the index "
            "is unchanged; lower the target, or build with longer codes or RFlat"
        )


def _check(asked: Evaluation, built: Report, lists: int, session: Session) -> None:
    index = Location.parse(asked.index)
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
    if (scaled := on_metric(rows, built["metric"])) is not rows:
        scaled.read(0, rows.n)  # which refuses a zero row
    return rows


def _held_back(job: Job, used: list[Rows]) -> Arrays:
    """Rows from all over the index, and their ids."""
    numbers = draw(np.random.default_rng(0), sum(rows.n for rows in used), HELD_BACK)
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for rows in used:
        found += job.map(partial(_pick, numbers), rows, ranges_with(numbers, rows))
        numbers = numbers - rows.n
    values, ids = map(np.concatenate, zip(*found, strict=True))
    return {"rows": values, "ids": ids}


def _pick(numbers: np.ndarray, rows: Rows, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    places = within(numbers, start, stop) - start
    return widened(rows.read(start, stop)[places]), rows.ids(start, stop).to_numpy()[places]


def _computed(
    job: Job, index: PinnedIndex, base: list[Rows], read: np.ndarray | None, suffix: str
) -> tuple[np.ndarray, np.ndarray | None, Truth]:
    """The queries as given, their own ids if they are rows held back, and their true neighbours.

    The stages' `suffix` keeps apart checkpoints whose rows are numbered in different ways.
    """
    metric, own = index.report["metric"], None
    if read is None:
        held = job.once(f"queries{suffix}", lambda: _held_back(job, base))
        read, own = held["rows"], held["ids"]
    queries = as_compared(read, metric)

    def search() -> Arrays:
        with job.timing("exact search"):
            best = search_all(job, base, FullSearch(queries, metric, KNOWN + (own is not None)))
        best = without_own(best, own)
        return {"ids": best.ids, "costs": best.costs}

    exact = job.once(f"truth{suffix}", search)
    if isinstance(named := base[0], NamedRows):
        exact["ids"] = named.in_index(job, index, exact["ids"])
        own = None if own is None else named.in_index(job, index, own)
    # Earlier releases checkpointed no costs.
    return read, own, _measured(job, index, base, queries, exact["ids"], exact.get("costs"))


def _measured(
    job: Job,
    index: PinnedIndex,
    base: list[Rows],
    queries: np.ndarray,
    ids: np.ndarray,
    costs: np.ndarray | None = None,
) -> Truth:
    """These neighbours with their costs. One alone cannot be checked, so it goes by its id."""
    if costs is None and (not base or ids.shape[1] == 1):
        return Truth(ids)
    measure = partial(_costs, job, index, base, queries)
    if costs is None:
        costs = measure(np.indices(ids.shape)[0].ravel(), ids.ravel()).reshape(ids.shape)
    return Truth(ids, costs, index.report["metric"], measure)


def _costs(
    job: Job,
    index: PinnedIndex,
    base: list[Rows],
    queries: np.ndarray,
    which: np.ndarray,
    ids: np.ndarray,
) -> np.ndarray:
    if isinstance(named := base[0], NamedRows):
        ids = named.places(job, index, ids)
    return costs_of(job, base, queries, index.report["metric"], which, ids)
