"""`re_dist.build_index`, `re_dist.remove_from_index` and `re_dist.evaluate_index`."""

import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace as replaced
from typing import Any

from re_dist.engine.resources import Resources
from re_dist.engine.session import Report, Session
from re_dist.errors import Arg, BadSetting, keywords_of
from re_dist.index.build.given import GivenQueries
from re_dist.index.build.new import build
from re_dist.index.edit.add import add_rows
from re_dist.index.edit.remove import remove_rows
from re_dist.index.evaluate.job import (
    EVALUATION,
    Evaluation,
    depth_of,
    require_reached,
    run_evaluation,
)
from re_dist.index.folder.stored import Folder, read_index_report
from re_dist.index.inputs.sources import Source
from re_dist.index.model.queries import TOP
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.settings import IndexSettings
from re_dist.io.storage import Location
from re_dist.quantisers.settings import Settings


def build_index(
    X: Any,
    output: str | os.PathLike[str],
    *,
    factory: str | None = None,
    metric: str | None = None,
    memory: int | str | None = None,
    shards: int | None = None,
    train: Any = None,
    queries: Any = None,
    train_only: bool = False,
    nearest_codes: bool = False,
    target_recall: float | None = None,
    k: int | None = None,
    oldest_faiss: str | None = None,
    add_to: str | os.PathLike[str] | None = None,
    replace: bool = False,
    remove: Any = None,
    column: str | None = None,
    id_column: str | None = None,
    ids: Any = None,
    row_numbers: bool = False,
    repeated_ids: bool = False,
    skip_invalid: bool = False,
    preset: str = "balanced",
    steps: int | None = None,
    sample: int | None = None,
    random_state: int = 0,
    overwrite: bool = False,
    resume: bool = False,
    workers: int | None = None,
    address: str | None = None,
    threads: int | None = None,
    worker_memory: int | str | None = None,
    verbose: int = 0,
) -> dict[str, Any]:
    """Train a FAISS index, add the rows to it, and write it to a folder.

    `faiss.read_index` opens the folder's `index.faiss` without this package, and `open_index`
    searches it with your own ids. The same rows, settings and seed give the same bytes on any
    number of workers and threads.

    Args:
        X: The (n, d) rows, in any form that `KMeans` takes, with values up to 10¹⁶ in size.
        output: A folder on a disk, or an `s3://` or `gs://` prefix.
        factory: A FAISS factory string, such as `"OPQ16,IVF1024,PQ16"`. By default re-dist picks
            the index in `memory` that answers soonest at `target_recall`. It may have up to
            1,048,576 lists, and up to 8,192 dimensions if it has a rotation or codebooks.
        metric: `"l2"`, `"ip"` (inner product) or `"cosine"`. The default is `"l2"`, or the metric
            of `add_to`. Under `"cosine"` the index scales rows and queries itself, and a zero row
            is invalid.
        memory: What the index may take when searched, over all its shards, in bytes or as text such
            as `"8GB"`. A larger index keeps its lists on disk. The default is 2 GB, or with a
            `factory`, 60% of this machine's memory.
        shards: Write this many FAISS files, up to 10,000, which share one trained model and divide
            the rows in order. One worker writes each. The number cannot be changed afterwards.
        train: Rows to train on in place of `X`, which is then only added.
        queries: At least 100 real queries, in any form that `X` may have. The index is trained for
            them. A quarter, and at most 2,000, are held back to tune it and to measure its recall.
            With `add_to`, they serve only `target_recall`.
        train_only: Write the trained index with no rows in it. A chosen factory is sized for `X`.
        nearest_codes: Give each row the list and the nearest code that FAISS's `add` would. By
            default it gets those that rank it best, and decodes with a little more error.
        target_recall: Store the cheapest `nprobe`, `efSearch` and `k_factor` that find this share
            of the `k` true neighbours, for the `queries` that were held back, or else for indexed
            rows. The index must have lists. If none do, nothing is published. With no `factory`
            the default is 0.95, and missing that gives only a warning.
        k: The number of neighbours for which that recall counts, up to 1,000. The default is 10.
        oldest_faiss: The oldest FAISS that must read the index, such as `"1.15"`. The default is
            1.8 for a chosen factory, and any that a given `factory` needs.
        add_to: The folder of an index to add `X` to, without training. It may be `output` itself.
            The new ids must be of the same kind as the old.
        replace: With `add_to`, give an id that is already there its new vector. Otherwise such an
            id stops the add.
        remove: With `add_to`, the ids of rows to take out first, in the same edit. They are given
            as to `remove_from_index`.
        column: The column or dataset that holds the vectors, where `X` is a file or a frame. If
            `add_to` was built on a column for each dimension, those of `X` are matched by name.
        id_column: The column of `X`, or of the file `ids`, that holds integer or string ids. By
            default the ids are row numbers, which count skipped rows and go on across adds.
        ids: One id for each row, in order and counting invalid rows, as a sequence, an array or the
            path of a list. The id −1 is refused, since it is FAISS's mark for no result.
        row_numbers: Use row numbers as the ids, although `X` has a column of whole numbers with a
            name such as `id`. Without this or `id_column`, such a column stops the build.
        repeated_ids: Let an id have several rows, as a document has chunks. The index remembers it,
            so later adds need not ask again.
        skip_invalid: Leave out null, ragged and non-finite rows, and do not stop at the first. This
            takes a pass of its own.
        preset: `"fast"`, `"balanced"` or `"best"`. Each takes longer, and trains on more rows.
        steps: The number of expanded steps for each trained part. 0 runs the plain solvers. The
            default follows from the preset and the size of the data.
        sample: Train every part on this many rows, and not on the preset's number. All rows are
            still added.
        random_state: The seed of every random choice.
        overwrite: Replace a finished result that is already in `output`.
        resume: Go on from the last checkpoint in `output`, or start afresh if there is none.
        workers: The number of Ray workers. By default the work is done in this process.
        address: The Ray cluster to join, as `"HOST:6379"` or `"auto"`. The default is
            `RAY_ADDRESS`, or else a private Ray for `workers`. After `ray.init`, that Ray is used
            and left running.
        threads: The cores for each worker, or for this process. By default the free cores are
            shared among the workers. The result does not depend on it.
        worker_memory: The most that a worker may hold, in bytes or as text such as `"4GB"`. Rows
            that do not fit are streamed. The default is the worker's share of 60% of its node's
            memory.
        verbose: If true, progress is printed to stderr.

    Returns:
        The folder's `report.json`, with the `factory`, `rows`, `nprobe` and the sizes of the
            `lists`. Under `training` it has each part's error and history. After an add it also has
            `added`, `replaced` and `drift`, which says whether a new build would pay.

    Raises:
        InputError: If a setting or a row cannot be used, or `target_recall` is out of reach.
        JobError: If the cluster or a store fails beyond recovery.
    """
    with keywords_of(build_index):
        training = Settings(preset=preset, steps=steps, sample=sample, seed=random_state)
        settings = IndexSettings(
            factory=factory,
            metric=metric,
            memory=memory,
            shards=shards,
            train_only=train_only,
            replace=replace,
            repeated_ids=repeated_ids,
            nearest_codes=nearest_codes,
            target_recall=target_recall,
            k=k,
            oldest_faiss=oldest_faiss,
            training=training,
        )
        resources = Resources(workers, address, threads, worker_memory)
        source = Source(
            X, column, id_column, skip_invalid=bool(skip_invalid), ids=ids, row_numbers=row_numbers
        )
        session = Session(output, resources, overwrite, resume, say=_saying(verbose))
        return make_index(
            session, source, settings, train=train, queries=queries, add_to=add_to, remove=remove
        )


def remove_from_index(
    index: str | os.PathLike[str],
    ids: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    id_column: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    workers: int | None = None,
    address: str | None = None,
    threads: int | None = None,
    worker_memory: int | str | None = None,
    verbose: int = 0,
) -> dict[str, Any]:
    """Take rows out of an index by their ids, without training it again.

    The other rows keep their ids. If the edit fails, the index is as it was.

    Args:
        index: The folder of the index, on a disk or in a store.
        ids: The ids to remove, as a list, a set, an array or the path of a list. Those that are not
            in the index give a warning and no error.
        output: The folder for the result. By default the index is changed in place.
        id_column: The column that holds the ids, if their file has several.
        overwrite: Replace a finished result that is already in `output`.
        resume: Go on from the last checkpoint in `output`, or start afresh if there is none.
        workers: As in `build_index`.
        address: As in `build_index`.
        threads: As in `build_index`.
        worker_memory: As in `build_index`.
        verbose: As in `build_index`.

    Returns:
        The folder's `report.json`. In it, `removed` counts the rows that went, and `missing` counts
            the ids that were not there. The first 100 of those are named here, and not in the
            file. `drift` says whether a new build would pay.

    Raises:
        InputError: If the folder holds no index, or the ids cannot be read.
        JobError: If the cluster or a store fails beyond recovery.
    """
    resources = Resources(workers, address, threads, worker_memory)
    output = index if output is None else output
    session = Session(output, resources, overwrite, resume, say=_saying(verbose))
    with keywords_of(remove_from_index):
        return remove_rows(session, index, ids, id_column)


def evaluate_index(
    index: str | os.PathLike[str],
    queries: Any = None,
    output: str | os.PathLike[str] | None = None,
    *,
    column: str | None = None,
    truth: str | os.PathLike[str] | None = None,
    base: Any = None,
    nprobe: int | Iterable[int] | None = None,
    target_recall: float | None = None,
    k: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
    workers: int | None = None,
    address: str | None = None,
    threads: int | None = None,
    worker_memory: int | str | None = None,
    verbose: int = 0,
) -> dict[str, Any]:
    """Measure an index's recall and speed, as `re-dist evaluate` does.

    Args:
        index: The folder of the index, on a disk or in a store.
        queries: Up to 100,000 vectors, in any form that `build_index` takes. The default is 2,000
            indexed rows, each held back from its own search.
        output: The folder for the report and its plot. By default that is `evaluation` in the
            index's folder, which is replaced.
        column: The column or dataset that holds the queries, if there are several.
        truth: The path of a file with each query's true neighbours, nearest first. By default they
            are found by a full search.
        base: The indexed rows, if their files have moved or the index was built from memory. An
            index that keeps its vectors, with `Flat`, `RFlat` or `Refine(SQ8)`, does without.
        nprobe: The numbers of lists to scan. The default is 1, 2, 4 and so on to 256, and the
            stored one.
        target_recall: Store in the index the settings that reach this recall with the least work.
        k: The number of neighbours to search for, at which the recall counts. The default is that
            of the index's target, or else 10.
        overwrite: Replace a finished result that is already in `output`.
        resume: Go on from the last checkpoint in `output`, or start afresh if there is none.
        workers: As in `build_index`.
        address: As in `build_index`.
        threads: As in `build_index`.
        worker_memory: As in `build_index`.
        verbose: As in `build_index`.

    Returns:
        The evaluation's `report.json`. Its `results` have the `recall` and the speed at each
            `nprobe`.

    Raises:
        InputError: If a setting or a query cannot be used, or `target_recall` is out of reach.
        JobError: If the cluster or a store fails beyond recovery.
    """
    with keywords_of(evaluate_index):
        if not isinstance(truth, str | os.PathLike | None):
            raise BadSetting(Arg("truth") + " must be the path of a file", "save it with np.save")
        if nprobe is not None:
            several = nprobe if isinstance(nprobe, Iterable) else [nprobe]
            nprobe = sorted({SearchSettings.asked(each).nprobe for each in several})
        asked = Evaluation(
            index=index,
            queries=None if queries is None else Source(queries, column),
            truth=None if truth is None else os.fspath(truth),
            base=base,
            nprobes=nprobe or None,
            target=target_recall,
            k=k,
        )
        folder = Location.parse(index) / EVALUATION if output is None else output
        resources, say = Resources(workers, address, threads, worker_memory), _saying(verbose)
        session = Session(folder, resources, overwrite or output is None, resume, say=say)
        require_reached(report := run_evaluation(session, asked))
        return report


def make_index(
    session: Session,
    source: Source,
    settings: IndexSettings,
    *,
    train: Any,
    queries: Any,
    add_to: Folder | None,
    remove: Any,
) -> Report:
    """A build or an add. One that was finished before, for no such target, is tuned now."""
    if add_to is not None:
        report = add_rows(session, source, settings, add_to, remove, train, queries)
    elif remove is not None or settings.replace:
        edit = Arg("remove") if remove is not None else Arg("replace", True)
        raise BadSetting(edit + " changes rows of an existing index, so it needs " + Arg("add_to"))
    else:
        report = build(session, source, settings, train, queries)
    target, tuning = settings.target_recall, report.get("tuning")
    k, stored = depth_of(report, settings.k), report.get("target") or {}
    done = tuning and (tuning["settings"]["target_recall"], tuning.get("k", TOP)) == (target, k)
    if target is None or (done and stored.get("reached", True)):
        return report
    folder = Location.parse(session.output)
    beside = replaced(session, output=folder / EVALUATION, overwrite=True)
    held = None
    if queries is not None:
        held = Source(GivenQueries.read(queries, source, report, settings.training.seed).held_back)
    asked = Evaluation(
        index=folder, queries=held, base=None if add_to else source, target=target, k=k
    )
    require_reached(tuning := run_evaluation(beside, asked))
    return read_index_report(folder) | {"tuning": tuning}


def _saying(verbose: int) -> Callable[[str], None]:
    return (lambda message: print(message, file=sys.stderr)) if verbose else (lambda message: None)
