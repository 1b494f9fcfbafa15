"""Ground truth in files: reading it, checking that it is this index's, and writing it."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from re_dist.engine.job import Job
from re_dist.engine.session import Report
from re_dist.errors import Arg, InputError, Place
from re_dist.index.evaluate.base import numbers_of, strings_of
from re_dist.index.evaluate.probing import which_held
from re_dist.index.evaluate.truth import tolerance
from re_dist.index.folder.ids import STRINGS
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.report import has_duplicates
from re_dist.index.write.contents import Contents
from re_dist.io.neighbours import NAMED_TRUTH, TRUTH, read_neighbours
from re_dist.io.storage import Location

DISORDER = 0.25
"""Of the range of a query's costs. Whoever computed the truth may have rounded, but not by this."""
DISORDERED_QUERIES = 0.1  # more than this share of them, and the truth is that of other rows
_REMEDY = "leave out " + Arg("truth") + " to have it computed"


@dataclass(frozen=True)
class TruthFile:
    """(queries, neighbours) `ids`: those that FAISS returns, or the user's strings."""

    name: str
    ids: np.ndarray


def read_truth(name: str, queries: int, built: Report, *, has_rows: bool) -> TruthFile:
    """`has_rows` says that the indexed rows are at hand, to check the neighbours against."""
    truth, where, strings = read_neighbours(name), Location.parse(name), built["ids"] == STRINGS
    named = truth.dtype == object
    if len(truth) != queries:
        raise InputError(
            f"has the neighbours of {len(truth):,} queries, and there are {queries:,}", at=where
        )
    if named and not strings:
        raise InputError(f"has strings, and the index's ids are {built['ids']}", _REMEDY, at=where)
    if named == strings and has_duplicates(built):
        raise InputError("cannot say which of an id's several rows it means", _REMEDY, at=where)
    if strings and not named and (not has_rows or built["rows_added"] < built["rows_seen"]):
        raise InputError(
            "has numbers, which may stand for other rows in this index of string ids",
            f"give the strings, as in {NAMED_TRUTH}",
            _REMEDY,
            at=where,
        )
    return TruthFile(name, truth)


def in_index(
    job: Job, index: PinnedIndex, found: Contents, truth: np.ndarray, k: int, name: str
) -> np.ndarray:
    """FAISS's ids for the neighbours, as far as the index holds them. It must hold the first k."""
    wanted, which = np.unique(truth, return_inverse=True)
    if truth.dtype == object:
        wanted = numbers_of(job, index, pa.chunked_array([wanted], pa.string()))
    ids, ascending = wanted[which].reshape(truth.shape), np.unique(wanted)
    held = np.isin(ids, ascending[which_held(job, index, found, ascending)])
    for query, place in np.argwhere(~held[:, :k])[:1]:
        raise InputError(
            f"has the id {truth[query].tolist()[place]!r}, which is not in the index",
            _REMEDY,
            at=Place(Location.parse(name), row=query),
        )
    return ids[:, np.logical_and.accumulate(held.all(axis=0))]


def require_nearest_first(costs: np.ndarray, metric: str, name: str) -> None:
    """Ground truth for other rows, queries or ids would give a recall that means nothing."""
    fall = (np.maximum.accumulate(costs, axis=1) - costs).max(axis=1)
    allowed = DISORDER * np.ptp(costs, axis=1) + tolerance(costs, metric)[:, 0]
    if (fall > allowed).mean() > DISORDERED_QUERIES:
        raise InputError(
            f"its neighbours are not nearest first under {metric}, so it is for other queries, or "
            "for rows that were numbered otherwise",
            _REMEDY,
            at=Location.parse(name),
        )


def write_truth(
    job: Job, path_for: Callable[[str], Path], index: PinnedIndex, truth: np.ndarray
) -> None:
    buffer = io.BytesIO()  # NumPy's own writer reports a full disk without its error number
    np.save(buffer, np.ascontiguousarray(truth))
    path_for(TRUTH).write_bytes(buffer.getvalue())
    if index.report["ids"] == STRINGS and not has_duplicates(index.report):
        wanted, which = np.unique(truth, return_inverse=True)
        names = strings_of(job, index, wanted).take(which.ravel())
        table = pa.table({"ids": pa.FixedSizeListArray.from_arrays(names, truth.shape[1])})
        with path_for(NAMED_TRUTH).open("wb") as file:
            pq.write_table(table, file)
