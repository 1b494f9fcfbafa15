"""`re_dist.build_index` and `re_dist.remove_from_index`."""

import os
import sys
from collections.abc import Callable
from typing import Any

from re_dist.engine.resources import Resources
from re_dist.engine.session import Session
from re_dist.index.build import make_index, tune_nprobe
from re_dist.index.editing.remove import remove_rows
from re_dist.index.evaluation import require_reached
from re_dist.index.settings import IndexSettings
from re_dist.index.sources import Source
from re_dist.index.stored import read_index_report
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
    train_only: bool = False,
    nearest_codes: bool = False,
    target_recall: float | None = None,
    add_to: str | os.PathLike[str] | None = None,
    replace: bool = False,
    column: str | None = None,
    id_column: str | None = None,
    ids: Any = None,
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
    """Write `output`/index.faiss, for `faiss.read_index`, and return the folder's report.

    X and `train` are arrays, data frames, Ray Datasets, or one or more paths. The keywords are
    the flags of `re-dist index`, with `random_state` for `--seed`; docs/indexes.md explains them.
    The metric is l2 unless given, or unless `add_to` has another.
    """
    training = Settings(preset=preset, steps=steps, sample=sample, seed=random_state)
    settings = IndexSettings(
        factory=factory,
        metric=metric,
        memory=memory,
        shards=shards,
        train_only=train_only,
        replace=replace,
        nearest_codes=nearest_codes,
        target_recall=target_recall,
        training=training,
    )
    resources = Resources(workers, address, threads, worker_memory)
    source = Source(X, column, id_column, skip_invalid=bool(skip_invalid), ids=ids)
    session = Session(output, resources, overwrite, resume, say=_saying(verbose))
    make_index(session, source, settings, train, add_to)
    if tuned := tune_nprobe(session, source, settings, add_to):
        require_reached(tuned[0])
    return read_index_report(output)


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
    """Take the rows with these ids out of an index, in place or into `output`; return the report.

    `ids` is a list, a set, an array or the path of a file. The report counts the rows `removed`,
    and names the ids that were `missing`. The keywords are the flags of `re-dist remove`.
    """
    resources = Resources(workers, address, threads, worker_memory)
    output = index if output is None else output
    session = Session(output, resources, overwrite, resume, say=_saying(verbose))
    remove_rows(session, index, ids, id_column)
    return read_index_report(output)


def _saying(verbose: int) -> Callable[[str], None]:
    return (lambda message: print(message, file=sys.stderr)) if verbose else (lambda message: None)
