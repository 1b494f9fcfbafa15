"""Measuring an index's recall, work and speed within a running job. The index is only read."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.common.bfloat16 import widened
from re_dist.engine.job import Job
from re_dist.engine.session import Report
from re_dist.errors import Arg, BadSetting
from re_dist.index.evaluate.base import Given, NamedRows, held_rows, ranges_with, within
from re_dist.index.evaluate.cheapest import Tuner
from re_dist.index.evaluate.kept import KeptRows, keeps_vectors
from re_dist.index.evaluate.plot import plot_recall
from re_dist.index.evaluate.probing import search_shards
from re_dist.index.evaluate.recall import Curve, Truth, usual_probes, without_own
from re_dist.index.evaluate.renumbered import renumbered_copy
from re_dist.index.evaluate.truth import FullSearch, as_compared, costs_of, search_all
from re_dist.index.evaluate.truth_files import (
    TruthFile,
    in_index,
    require_nearest_first,
    write_truth,
)
from re_dist.index.folder.ids import STRINGS
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.report import has_duplicates
from re_dist.index.model.factory import Factory
from re_dist.index.model.queries import TOP
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.write.contents import read_contents
from re_dist.io.rows import Rows
from re_dist.vectors.statistics import draw

HELD_BACK = 2000
"""Rows that serve as queries where none are given. They measure a recall to about 0.005."""
KNOWN = 6
"""True neighbours kept beyond a query's k. A tie that goes further takes a pass over the rows."""
TUNING_BATCH = 250  # queries for one thread; fewer are searched more slowly


def measure(
    job: Job,
    path_for: Callable[[str], Path],
    index: PinnedIndex,
    sources: Sequence[Given],
    *,
    queries: Rows | None = None,
    truth: TruthFile | None = None,
    nprobes: Sequence[int] | None = None,
    target: float | None = None,
    k: int = TOP,
    margin: float = 0,
) -> Report:
    """The report of an evaluation, with the cheapest settings that reach `target`, if any do.

    They must exceed it by a `margin` of so many standard errors.
    The true neighbours and the plot are written to the local paths that `path_for` gives for their
    names. `open_curve` has the rest.
    """
    batch = None if target is None else TUNING_BATCH
    with open_curve(
        job, index, sources, queries, k, batch, truth=truth, path_for=path_for
    ) as curve:
        chosen = None if target is None else Tuner(curve).cheapest(target, margin)
        lists, stored = curve.factory.lists, curve.stored.nprobe
        nprobes = [min(each, lists) for each in nprobes or usual_probes(lists, stored)]
        report = describe(job, index, curve, queries, chosen, nprobes)
    plot_recall(path_for("recall.png"), report, index.report["candidates"] or ())
    return report


def describe(
    job: Job,
    index: PinnedIndex,
    curve: Curve,
    queries: Rows | None,
    chosen: SearchSettings | None,
    nprobes: Iterable[int],
) -> Report:
    """Its `results` are for the `chosen` settings, or else the stored ones, with each nprobe."""
    results = curve.along(chosen or curve.stored, [*nprobes, *([chosen.nprobe] if chosen else ())])
    held_back = {"rows": len(curve.truth.ids), "held_back": True}
    return {
        "index": {key: index.report[key] for key in ("factory", "metric", "rows", "dimension")},
        "k": curve.k,
        "queries": queries.describe() if queries else held_back,
        "rests_on": "queries" if queries else "rows",
        "counts_ties": curve.truth.costs is not None,
        "threads": job.pool.threads,
        "results": results,
        "other_settings": [point for point in curve.points.values() if point not in results],
        "chosen": chosen and curve.at(chosen),
        "chosen_nprobe": chosen and chosen.nprobe,
    }


@contextmanager
def open_curve(
    job: Job,
    index: PinnedIndex,
    sources: Sequence[Given],
    queries: Rows | None,
    k: int,
    batch: int | None,
    *,
    truth: TruthFile | None = None,
    held_back: int = HELD_BACK,
    path_for: Callable[[str], Path] | None = None,
) -> Iterator[Curve]:
    """A curve that is ready to be measured. The `job` needs checkpoints that no other work shares.

    With no `truth`, the rows of `sources` are searched in full, or with no `sources`, the vectors
    that the index keeps. With no `queries`, so many of those rows are `held_back`, each from its
    own results.
    """
    built, by_ids = index.report, any(source.matched for source in sources)
    metric, factory = built["metric"], Factory.parse(built["factory"])
    points = None if queries is None else widened(queries.read(0, queries.n))
    found, searched, base = read_contents(job, index), index, list[Rows]()
    # String ids are numbered in FAISS's file, and those numbers follow the recorded rows.
    told_apart = not has_duplicates(built) or (built["ids"] == STRINGS and not by_ids)
    with ExitStack() as stack:
        if truth is None or (told_apart and not found.renumbered):
            if sources:
                base = held_rows(job, sources, index, found)
            elif keeps_vectors(built):
                job.say("the true neighbours are found among the index's own vectors")
                base = [stack.enter_context(KeptRows(index, found.rows))]
        if base and not told_apart:
            searched, found, base = renumbered_copy(job, index, found, base)
            stack.enter_context(searched)
        if truth is not None and points is not None:
            own, ids = None, in_index(job, index, found, truth.ids[:, : k + KNOWN], k, truth.name)
            true = _measured(job, index, base, as_compared(points, metric), ids, np.empty(0))
            if true.costs is not None:
                require_nearest_first(true.costs, metric, truth.name)
        else:
            suffix = "-by-place" * (by_ids or not told_apart) + "-kept" * (not sources)
            suffix += f"-{k}-{held_back}" * ((k, held_back) != (TOP, HELD_BACK))
            points, own, true = _computed(job, index, base, points, k, held_back, suffix)
        if told_apart and path_for:
            write_truth(job, path_for, index, true.ids[:, :k])
        points, shards = np.ascontiguousarray(points, np.float32), len(found.rows)

        def work(settings: SearchSettings, scanned: float) -> float:
            d = built["dimension"]
            return shards * factory.search_work(d, metric, settings, k, scanned / shards)

        search = partial(search_shards, job, searched, found, points, batch)
        with job.timing("searching"):
            yield Curve(factory, found.settings, search, work, k, true, job.say, own)


def require_measurable(neighbours: int, target: float | None, k: int) -> None:
    """Refuse a `target` that cannot be measured, where a query has so many true `neighbours`."""
    if target is not None and neighbours < k:
        raise BadSetting(
            Arg("target_recall") + f" is for {k}@{k}, which needs {k} true neighbours a query"
        )


def _held_back(job: Job, used: list[Rows], count: int) -> Arrays:
    """Rows from all over the index, and their ids."""
    numbers = draw(np.random.default_rng(0), sum(rows.n for rows in used), count)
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
    job: Job,
    index: PinnedIndex,
    base: list[Rows],
    read: np.ndarray | None,
    k: int,
    count: int,
    suffix: str,
) -> tuple[np.ndarray, np.ndarray | None, Truth]:
    """The queries as given, their own ids if they are rows held back, and their true neighbours.

    The stages' `suffix` keeps apart checkpoints whose rows are numbered in different ways.
    """
    metric, own = index.report["metric"], None
    if read is None:
        held = job.once(f"queries{suffix}", lambda: _held_back(job, base, count))
        read, own = held["rows"], held["ids"]
    queries = as_compared(read, metric)

    def search() -> Arrays:
        with job.timing("exact search"):
            best = search_all(job, base, FullSearch(queries, metric, k + KNOWN + (own is not None)))
        best = without_own(best, own)
        return {"ids": best.ids, "costs": best.costs}

    exact = job.once(f"truth{suffix}", search)
    if isinstance(named := base[0], NamedRows):
        exact["ids"] = named.in_index(job, index, exact["ids"])
        own = None if own is None else named.in_index(job, index, own)
    return read, own, _measured(job, index, base, queries, exact["ids"], exact["costs"])


def _measured(
    job: Job,
    index: PinnedIndex,
    base: list[Rows],
    queries: np.ndarray,
    ids: np.ndarray,
    costs: np.ndarray,
) -> Truth:
    """These neighbours with their `costs`, which are measured if they are empty.

    One neighbour alone cannot be checked, so it goes by its id.
    """
    if not costs.size and (not base or ids.shape[1] == 1):
        return Truth(ids)

    def measure(which: np.ndarray, ids: np.ndarray) -> np.ndarray:
        if isinstance(named := base[0], NamedRows):
            ids = named.places(job, index, ids)
        return costs_of(job, base, queries, index.report["metric"], which, ids)

    if not costs.size:
        costs = measure(np.indices(ids.shape)[0].ravel(), ids.ravel()).reshape(ids.shape)
    return Truth(ids, costs, index.report["metric"], measure)
