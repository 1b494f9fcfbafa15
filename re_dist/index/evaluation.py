"""The job that scores an index, and stores the nprobe that reaches a target."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import faiss
import numpy as np

from re_dist.core.arrays import Arrays
from re_dist.core.checks import require_whole
from re_dist.engine.job import Job
from re_dist.engine.resources import available_cores
from re_dist.engine.session import Report, Session
from re_dist.errors import InputError, JobError
from re_dist.index.factory import Factory
from re_dist.index.ids import ID_MAP, STRINGS, Numbering
from re_dist.index.plot import plot_recall
from re_dist.index.recall import TOP, Curve, usual_probes
from re_dist.index.sources import SearchableRows, Source, checked, digest
from re_dist.index.stored import (
    StoredIndex,
    numbering_of,
    open_index,
    read_index_report,
    write_index,
)
from re_dist.index.truth import FullSearch, Nearest, search_all
from re_dist.io.formats.registry import format_of
from re_dist.io.neighbours import read_neighbours
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.quantisers.stored import write_array
from re_dist.vectors.metric import on_metric

MOST_QUERIES = 100_000


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """With no `truth`, the rows are searched in full: `base`, or else the index's own input."""

    index: str | os.PathLike[str]
    queries: Source
    truth: str | None = None
    base: Sequence[str] | None = None
    nprobes: Sequence[int] | None = None
    target: float | None = None


def evaluate_index(session: Session, asked: Evaluation) -> Report:
    """If there is a `target`, the index is changed only where the report has a `chosen_nprobe`."""
    built = read_index_report(asked.index)
    lists = Factory.parse(built["factory"]).lists
    _check(asked, built, lists, session)
    rows = _open_queries(asked.queries, built)
    queries = on_metric(SearchableRows(rows), built["metric"]).read(0, rows.n)
    given = None if asked.truth is None else _read_truth(asked.truth, rows.n)
    if asked.target is not None and (built["rows"] if given is None else given.shape[1]) < TOP:
        raise InputError(f"--target-recall is for 10@10, which needs {TOP} true neighbours a query")
    sources = _open_base(asked.base, built) if given is None else []

    def work(job: Job, folder: OutputFolder) -> Report:
        with open_index(asked.index, built) as stored:
            if given is None:
                truth = job.once("truth", lambda: _exact(job, sources, queries, built))["ids"]
                write_array(folder, "truth.npy", truth)
            else:
                truth = given
            _require_held(stored, truth, asked.truth)
            curve = Curve(stored.layers, np.ascontiguousarray(queries, np.float32), truth, job.say)
            with job.timing("searching"):
                threads = session.resources.threads or available_cores()
                chosen = _measure(curve, asked, lists, stored.nprobe, threads)
        title = f"{built['factory']}, {built['rows']:,} rows"
        plot_recall(folder.path("recall.png"), curve.in_order(), title)
        return {
            "index": {key: built[key] for key in ("factory", "metric", "rows", "dimension")},
            "queries": rows.describe(),
            "threads": threads,
            "results": curve.in_order(),
            "chosen_nprobe": chosen,
        }

    settings = {"nprobe": asked.nprobes and list(asked.nprobes), "target_recall": asked.target}
    inputs = {
        "index": digest({key: built[key] for key in ("settings", "fingerprint")}),
        "queries": rows.fingerprint(),
        "truth": [some.fingerprint() for _, some in sources]
        if given is None
        else digest({"ids": given.tolist()}),
    }
    report = session.run("evaluate", settings, inputs, work)
    if report["chosen_nprobe"] not in (None, built["nprobe"]):
        _store_nprobe(asked.index, built, report["chosen_nprobe"])
    return report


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
    for nprobe in asked.nprobes or ():
        require_whole("nprobe", nprobe, 1, lists)
    if asked.target is not None and not 0 < asked.target <= 1:
        raise InputError(f"--target-recall must be above 0 and at most 1, not {asked.target}")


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


def _open_base(base: Sequence[str] | None, built: Report) -> list[tuple[Source, Rows]]:
    """The rows that were given to the index, read as they were then."""
    records = built["sources"]
    if base:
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


def _exact(
    job: Job, sources: list[tuple[Source, Rows]], queries: np.ndarray, built: Report
) -> Arrays:
    metric, numbering = built["metric"], Numbering(built["ids"])
    best = Nearest.none(TOP, len(queries))
    for i, (source, rows) in enumerate(sources):
        used = checked(job, rows, metric, f"valid-{i}", skip_invalid=source.skip_invalid)
        with job.timing("exact search"):
            search = FullSearch(queries, metric, TOP, numbering)
            best = search_all(job, on_metric(used, metric), search, best)
        numbering = numbering.after(used.n, rows.n)
    return {"ids": best.ids}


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


def _store_nprobe(index: str | os.PathLike[str], built: Report, nprobe: int) -> None:
    """Replace the index in one step, as an add of no rows would."""
    with OutputFolder(index, overwrite=True, resume=True) as folder:
        if read_index_report(index) != built:
            raise JobError(f"{folder.location}: another job has changed it; evaluate it again")
        with open_index(index, built, searched=False) as old:
            numbering, on_disk = numbering_of(built), built["on_disk"]
            written = write_index(folder, old.model(), nprobe, numbering, on_disk=on_disk, old=old)
        if ID_MAP in built["files"]:
            folder.adopt(folder.location / ID_MAP, ID_MAP)
        folder.publish(built | written)
