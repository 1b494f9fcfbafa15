"""The job that scores an index, and stores the nprobe that reaches a target."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import faiss
import numpy as np

from re_dist.core.arrays import Arrays
from re_dist.core.checks import require_whole
from re_dist.engine.job import Job
from re_dist.engine.machine import available_cores
from re_dist.engine.parts import pieces
from re_dist.engine.session import Report, Session
from re_dist.errors import InputError, JobError
from re_dist.index.factory import Factory
from re_dist.index.ids import ID_MAP, STRINGS, Numbering
from re_dist.index.plot import plot_recall
from re_dist.index.recall import TOP, Curve, usual_probes, without_own
from re_dist.index.settings import check_target
from re_dist.index.sources import SearchableRows, Source, checked, digest
from re_dist.index.staging import (
    StoredIndex,
    numbering_of,
    open_index,
    write_index,
)
from re_dist.index.stored import read_index_report
from re_dist.index.truth import FullSearch, Nearest, search_all
from re_dist.io.formats.registry import format_of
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
    sources = _open_base(asked.base, built) if given is None else []

    def work(job: Job, folder: OutputFolder) -> Report:
        with open_index(asked.index, built) as stored:
            used = _checked(job, sources, built)
            if read is None:
                held = job.once("queries", lambda: _held_back(job, used))
                queries, own = held["rows"], held["ids"]
            else:
                queries, own = read, None
            if (truth := given) is None:
                truth = job.once("truth", lambda: _exact(job, used, queries, own, built))["ids"]
                write_array(folder, "truth.npy", truth)
            _require_held(stored, truth, asked.truth)
            queries = np.ascontiguousarray(queries, np.float32)
            curve = Curve(stored.layers, queries, truth, job.say, own)
            with job.timing("searching"):
                threads = session.resources.threads or available_cores()
                chosen = _measure(curve, asked, lists, stored.nprobe, threads)
        title = f"{built['factory']}, {built['rows']:,} rows"
        plot_recall(folder.path("recall.png"), curve.in_order(), title)
        return {
            "index": {key: built[key] for key in ("factory", "metric", "rows", "dimension")},
            "queries": rows.describe() if rows else {"rows": len(queries), "held_back": True},
            "threads": threads,
            "results": curve.in_order(),
            "chosen_nprobe": chosen,
        }

    settings = {"nprobe": asked.nprobes and list(asked.nprobes), "target_recall": asked.target}
    inputs = {
        "index": digest({key: built[key] for key in ("settings", "fingerprint")}),
        "queries": rows and rows.fingerprint(),
        "truth": [some.fingerprint() for _, some in sources]
        if given is None
        else digest({"ids": given.tolist()}),
    }
    report = session.run("evaluate", settings, inputs, work)
    if report["chosen_nprobe"] not in (None, built["nprobe"]):
        _store_nprobe(asked.index, built, report)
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
    if source.column is None and format_of(Location.parse(source.data)) == "hdf5":
        source = Source(source.data, "test")  # ann-benchmarks' name
    rows = source.open(need_ids=False)
    if rows.d != built["dimension"]:
        raise InputError(
            f"{rows.locate(0)}: has {rows.d} dimensions, and the index has {built['dimension']}"
        )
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


def _open_base(base: Any, built: Report) -> list[tuple[Source, Rows]]:
    """The rows that were given to the index, read as they were then."""
    records = built["sources"]
    if base is not None:
        skipped = any(record["options"]["skip_invalid"] for record in records)
        source = Source(base, **records[0]["options"] | {"skip_invalid": skipped})
        rows = source.open()
        if (rows.n, rows.d) != (built["rows_seen"], built["dimension"]):
            raise InputError(
                f"--base has {rows.n:,} rows of {rows.d} dimensions, and the index was given "
                f"{built['rows_seen']:,} of {built['dimension']}; name the same files in that order"
            )
        return [(source, rows)]
    opened, remedy = [], "give the indexed vectors with --base, or their neighbours with --truth"
    for record in records:
        if record["paths"] is None:
            raise InputError(f"the index was built from rows in memory; {remedy}")
        source = Source(record["paths"], **record["options"])
        try:
            rows = source.open()
        except InputError as error:
            raise InputError(f"{error}; {remedy}") from None
        if digest(rows.fingerprint()) != record["digest"]:
            raise InputError(f"{record['paths'][0]}: has changed since it was indexed; {remedy}")
        opened.append((source, rows))
    return opened


def _checked(
    job: Job, sources: list[tuple[Source, Rows]], built: Report
) -> list[tuple[Rows, Numbering]]:
    """The rows that the index holds from each source, and their ids."""
    metric, numbering, used = built["metric"], Numbering(built["ids"]), []
    for i, (source, rows) in enumerate(sources):
        valid = checked(job, rows, metric, f"valid-{i}", skip_invalid=source.skip_invalid)
        used.append((on_metric(valid, metric), numbering))
        numbering = numbering.after(valid.n, rows.n)
    return used


def _held_back(job: Job, used: list[tuple[Rows, Numbering]]) -> Arrays:
    """Rows from all over the index, and their ids."""
    numbers = draw(np.random.default_rng(0), sum(rows.n for rows, _ in used), HELD_BACK)
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for rows, numbering in used:
        pick = functools.partial(_pick, numbers - numbering.held, numbering)
        found += job.map(pick, rows, pieces(rows))
    values, ids = map(np.concatenate, zip(*found, strict=True))
    return {"rows": values, "ids": ids}


def _pick(
    numbers: np.ndarray, numbering: Numbering, rows: Rows, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    places = numbers[(start <= numbers) & (numbers < stop)] - start
    return rows.read(start, stop)[places], numbering.ids(rows, start, stop)[places]


def _exact(
    job: Job,
    used: list[tuple[Rows, Numbering]],
    queries: np.ndarray,
    own: np.ndarray | None,
    built: Report,
) -> Arrays:
    count = TOP + (own is not None)
    best = Nearest.none(count, len(queries))
    with job.timing("exact search"):
        for rows, numbering in used:
            best = search_all(
                job, rows, FullSearch(queries, built["metric"], count, numbering), best
            )
    return {"ids": without_own(best.ids, own)}


def _require_held(stored: StoredIndex, truth: np.ndarray, name: str | None) -> None:
    """Ground truth for other rows or ids would pass for a poor index."""
    report = stored.report
    if name and report["ids"] == STRINGS and report["rows"] < report["rows_seen"]:
        raise InputError(
            "rows were left out of this index, so ground truth cannot number them as it does; "
            "leave out --truth to have it computed"
        )
    wanted = np.unique(truth)
    held = np.zeros(len(wanted), bool)
    for ids in stored.ids():
        places = np.searchsorted(wanted, ids) % len(wanted)
        held[places[wanted[places] == ids]] = True
    if not held.all():
        absent = wanted[~held][0]
        query = np.argwhere(truth == absent)[0, 0]
        where = f"{Location.parse(name)}, row {query}" if name else "--base"
        remedy = "leave out --truth to have it computed" if name else "name the indexed files"
        raise InputError(f"{where}: has the id {absent}, which is not in the index; {remedy}")


def _measure(curve: Curve, asked: Evaluation, lists: int, stored: int, threads: int) -> int | None:
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(threads)
    try:
        nprobes: Any = asked.nprobes or (usual_probes(lists, stored) if lists else [None])
        for nprobe in nprobes:
            curve.at(nprobe)
        return None if asked.target is None else curve.least_probes(asked.target)
    finally:
        faiss.omp_set_num_threads(before)


def _store_nprobe(index: str | os.PathLike[str], built: Report, evaluated: Report) -> None:
    """Replace the index in one step, as an add of no rows would."""
    nprobe = evaluated["chosen_nprobe"]
    point = next(point for point in evaluated["results"] if point["nprobe"] == nprobe)
    with OutputFolder(index, overwrite=True, resume=True) as folder:
        if read_index_report(index) != built:
            raise JobError(f"{folder.location}: another job has changed it; evaluate it again")
        with open_index(index, built, searched=False) as old:
            numbering, on_disk = numbering_of(built), built["on_disk"]
            written = write_index(
                folder, old.model(), nprobe, numbering, None, on_disk=on_disk, old=old
            )
        scan = {"mean": point["scanned"], "p99": point.get("scanned_p99")}
        written["lists"]["expected_scan"] = scan | {"queries": evaluated["queries"]["rows"]}
        if ID_MAP in built["files"]:
            folder.adopt(folder.location / ID_MAP, ID_MAP)
        folder.publish(built | written)
