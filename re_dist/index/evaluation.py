"""The job that scores an index, and stores the nprobe that reaches a target."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from re_dist.core.arrays import Arrays
from re_dist.core.bfloat16 import widened
from re_dist.core.checks import require_whole
from re_dist.engine.job import Job
from re_dist.engine.session import Report, Session
from re_dist.errors import InputError
from re_dist.index.base import NamedRows, held_rows, open_base, ranges_with, within
from re_dist.index.editing.nprobe import store_nprobe
from re_dist.index.factory import Factory
from re_dist.index.ids import STRINGS
from re_dist.index.ledger.survey import Survey, survey
from re_dist.index.pinned import PinnedIndex
from re_dist.index.plot import plot_recall
from re_dist.index.probing import search_shards, which_held
from re_dist.index.recall import TOP, Curve, usual_probes, without_own
from re_dist.index.searching.queries import column_of_queries, require_dimension
from re_dist.index.settings import check_target
from re_dist.index.sources import SearchableRows, Source, digest
from re_dist.index.stored import numbering_of, read_index_report
from re_dist.index.truth import FullSearch, Nearest, search_all
from re_dist.io.neighbours import read_neighbours
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.quantisers.stored import write_array
from re_dist.vectors.metric import on_metric
from re_dist.vectors.survey import draw

MOST_QUERIES = 100_000
HELD_BACK = 2000
"""Rows that serve as queries where none are given. They measure a recall to about 0.005."""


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
    read = on_metric(SearchableRows(rows), built["metric"]).read(0, rows.n) if rows else None
    given = None if rows is None or asked.truth is None else _read_truth(asked.truth, rows.n)
    if (
        asked.target is not None
        and (built["rows"] - (rows is None) if given is None else given.shape[1]) < TOP
    ):
        raise InputError(f"--target-recall is for 10@10, which needs {TOP} true neighbours a query")
    sources = open_base(asked.base, built) if given is None else []
    index = PinnedIndex(Location.parse(asked.index), built)

    def work(job: Job, folder: OutputFolder) -> Report:
        found = survey(job, index, with_ids=False)
        used = held_rows(job, sources, index, found) if sources else []
        if read is None:
            held = job.once("queries", lambda: _held_back(job, used))
            queries, own = held["rows"], held["ids"]
        else:
            queries, own = read, None
        if (truth := given) is None:
            exact = functools.partial(_exact, job, used, queries, own, built["metric"])
            truth = job.once("truth", exact)["ids"]
            if isinstance(named := used[0], NamedRows):
                truth = named.in_index(job, index, truth)
                own = None if own is None else named.in_index(job, index, own)
            write_array(folder, "truth.npy", truth)
        _require_held(job, index, found, truth, asked.truth)
        queries, k = np.ascontiguousarray(queries, np.float32), TOP + (own is not None)
        search = functools.partial(search_shards, job, index, found, queries, k)
        curve = Curve(search, lists, truth, job.say, own)
        with job.timing("searching"):
            curve.measure((asked.nprobes or usual_probes(lists, found.nprobe)) if lists else [None])
            chosen = None if asked.target is None else curve.least_probes(asked.target)
        title = f"{built['factory']}, {built['rows']:,} rows"
        plot_recall(folder.path("recall.png"), curve.in_order(), title)
        return {
            "index": {key: built[key] for key in ("factory", "metric", "rows", "dimension")},
            "queries": rows.describe() if rows else {"rows": len(queries), "held_back": True},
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
        else digest({"ids": given.tolist()}),
    }
    with index:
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
    rows = replace(source, column=column_of_queries(source.data, source.column)).open(
        need_ids=False
    )
    require_dimension(rows, built["dimension"])
    if rows.n > MOST_QUERIES:
        raise InputError(f"--queries has {rows.n:,} rows, and the limit is {MOST_QUERIES:,}")
    return rows


def _read_truth(name: str, queries: int) -> np.ndarray:
    truth = read_neighbours(name)[:, :TOP]
    if len(truth) != queries:
        raise InputError(
            f"{Location.parse(name)}: has the neighbours of {len(truth):,} queries, "
            f"and there are {queries:,}"
        )
    return truth


def _held_back(job: Job, used: list[Rows]) -> Arrays:
    """Rows from all over the index, and their ids."""
    numbers = draw(np.random.default_rng(0), sum(rows.n for rows in used), HELD_BACK)
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for rows in used:
        found += job.map(functools.partial(_pick, numbers), rows, ranges_with(numbers, rows))
        numbers = numbers - rows.n
    values, ids = map(np.concatenate, zip(*found, strict=True))
    return {"rows": values, "ids": ids}


def _pick(numbers: np.ndarray, rows: Rows, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    places = within(numbers, start, stop) - start
    return widened(rows.read(start, stop)[places]), rows.ids(start, stop).to_numpy()[places]


def _exact(
    job: Job, used: list[Rows], queries: np.ndarray, own: np.ndarray | None, metric: str
) -> Arrays:
    count = TOP + (own is not None)
    best = Nearest.none(count, len(queries))
    with job.timing("exact search"):
        for rows in used:
            best = search_all(job, rows, FullSearch(queries, metric, count), best)
    return {"ids": without_own(best.ids, own)}


def _require_held(
    job: Job, index: PinnedIndex, found: Survey, truth: np.ndarray, name: str | None
) -> None:
    """Ground truth for other rows or ids would pass for a poor index."""
    numbering = numbering_of(index.report)
    if name and numbering.kind == STRINGS and numbering.held < numbering.seen:
        raise InputError(
            "rows were left out of this index, so ground truth cannot number them as it does; "
            "leave out --truth to have it computed"
        )
    wanted = np.unique(truth).astype(np.int64)
    if not (held := which_held(job, index, found, wanted)).all():
        absent = wanted[~held][0]
        query = np.argwhere(truth == absent)[0, 0]
        where = f"{Location.parse(name)}, row {query}" if name else "--base"
        remedy = "leave out --truth to have it computed" if name else "name the indexed files"
        raise InputError(f"{where}: has the id {absent}, which is not in the index; {remedy}")
