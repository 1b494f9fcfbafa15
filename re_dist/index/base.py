"""The rows that an index holds, read again from where they came, under the ids that it returns."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.core.arrays import Arrays
from re_dist.engine.errands import run_errands
from re_dist.engine.job import Job
from re_dist.engine.parts import pieces
from re_dist.engine.session import Report
from re_dist.errors import InputError
from re_dist.index.ids import BATCH, ROW_NUMBERS, STRINGS, Numbering
from re_dist.index.ledger.buckets import bucket_size, find_gone
from re_dist.index.ledger.files import ID_BYTES, IdFiles, collect_ids, given_ids
from re_dist.index.ledger.settling import look_up
from re_dist.index.ledger.survey import Survey, survey
from re_dist.index.pinned import PinnedIndex
from re_dist.index.sources import Source, checked, digest
from re_dist.index.stored import numbering_of
from re_dist.io.rows import Faults, Rows
from re_dist.io.subset import without
from re_dist.io.views import View
from re_dist.vectors.metric import on_metric


@dataclass(frozen=True)
class Given:
    """The rows of one build or add, whose ids were of this `kind`; or else the `present` rows."""

    rows: Rows
    kind: str
    skip_invalid: bool
    present: bool = False


class NumberedRows(View):
    """The same rows, with FAISS's ids for them."""

    def __init__(self, source: Rows, numbering: Numbering) -> None:
        super().__init__(source, source.d, source.dtype)
        self._numbering = numbering

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        return self._source.scan(start, stop)

    def ids(self, start: int, stop: int) -> pa.Array:
        return pa.array(self._numbering.ids(self._source, start, stop))


class NamedRows(NumberedRows):
    """Rows with string ids, in any order. They are numbered by their places here."""

    def __init__(self, source: Rows) -> None:
        super().__init__(source, Numbering(STRINGS))

    def in_index(self, job: Job, index: PinnedIndex, places: np.ndarray) -> np.ndarray:
        """FAISS's ids for the rows at these places."""
        wanted, which = np.unique(places, return_inverse=True)
        pick = partial(_pick_ids, wanted)
        names = pa.chunked_array(job.map(pick, self._source, ranges_with(wanted, self)))
        look = partial(_look_up, index, names)
        ((numbers, owners),) = run_errands(job, [look], ID_BYTES * (BATCH + len(names)), None)
        found = np.full(len(wanted), -1)
        found[owners] = numbers
        for absent in np.flatnonzero(found < 0)[:1].tolist():
            raise InputError(
                f"{self.locate(int(wanted[absent]))}: has the id {names[absent].as_py()!r}, which "
                "is not in the index; name the indexed files"
            )
        return found[which].reshape(places.shape)


def within(ascending: np.ndarray, start: int, stop: int) -> np.ndarray:
    return ascending[slice(*np.searchsorted(ascending, [start, stop]))]


def ranges_with(ascending: np.ndarray, rows: Rows) -> list[slice]:
    """Ranges that hold the rows with these numbers, each small enough to read at once."""
    groups = (within(ascending, piece.start, piece.stop) for piece in pieces(rows))
    return [slice(int(some[0]), int(some[-1]) + 1) for some in groups if len(some)]


def open_base(base: Any, built: Report) -> list[Given]:
    """The rows that were given to the index, read as they were then: from `base`, if given."""
    records, kind = built["sources"], built["ids"]
    if base is not None:
        if any(record.get("ids", kind) != kind for record in records):
            raise InputError(
                "rows of this index were replaced, and --base cannot say which; leave it out, "
                "or give the neighbours with --truth"
            )
        skipped = any(record["options"]["skip_invalid"] for record in records)
        rows = (base if isinstance(base, Source) else Source(base, **records[0]["options"])).open()
        # Rows that carry their ids need not come with those that have since gone.
        present = kind != ROW_NUMBERS and rows.n == built["rows"] != built["rows_seen"]
        if not (present or rows.n == built["rows_seen"]) or rows.d != built["dimension"]:
            otherwise = f", or the {built['rows']:,} rows that it holds now"
            raise InputError(
                f"--base has {rows.n:,} rows of {rows.d} dimensions, and the index was given "
                f"{built['rows_seen']:,} of {built['dimension']}; name the same files in that order"
                + otherwise
                * (kind != ROW_NUMBERS and built["rows"] != built["rows_seen"])
            )
        return [Given(rows, kind, skipped, present)]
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
        opened.append(Given(rows, record.get("ids", kind), source.skip_invalid))
    return opened


def held_rows(job: Job, sources: Sequence[Given], index: PinnedIndex, found: Survey) -> list[Rows]:
    """Those of each source's rows that the index took and still holds."""
    built = index.report
    if built.get("renumbered") or found.renumbered(built):
        raise InputError(
            "FAISS renumbered this index's rows when it removed some, so they cannot be matched "
            "with its input; give --queries and their neighbours with --truth"
        )
    metric, numbering, taken = built["metric"], Numbering(built["ids"]), list[Rows]()
    for i, given in enumerate(sources):
        valid = checked(job, given.rows, metric, f"valid-{i}", skip_invalid=given.skip_invalid)
        if given.present and given.kind == STRINGS:
            return [NamedRows(on_metric(valid, metric))]
        taken.append(NumberedRows(on_metric(valid, metric), replace(numbering, kind=given.kind)))
        numbering = numbering.after(valid.n, given.rows.n * (given.kind == numbering.kind))
    if sources[0].present or sum(found.rows.values()) == numbering_of(built).held:
        return taken
    gone = job.once("gone", partial(_gone, job, taken, index))["rows"]
    held, first = [], 0
    for rows in taken:
        own = within(gone, first, first + rows.n) - first
        held += [without(rows, own)] if len(own) < rows.n else []
        first += rows.n
    if not held:
        raise InputError("--base has none of the index's ids; name the indexed files")
    return held


def _pick_ids(wanted: np.ndarray, rows: Rows, start: int, stop: int) -> pa.Array:
    return rows.ids(start, stop).take(within(wanted, start, stop) - start)


def _look_up(index: PinnedIndex, names: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    return look_up(index.strings(), names)


def _gone(job: Job, taken: Sequence[Rows], index: PinnedIndex) -> Arrays:
    assert job.checkpoints is not None
    added = [collect_ids(job, f"source-{i}", rows, given_ids) for i, rows in enumerate(taken)]
    held = list(survey(job, index, with_ids=True).held.values())
    count = 2 * sum(rows.n for rows in taken)
    errand, reserve = partial(_find_gone, added, held, count), ID_BYTES * bucket_size(count)
    (rows,) = run_errands(job, [errand], reserve, job.checkpoints.marker)
    return {"rows": rows}


def _find_gone(added: Sequence[IdFiles], held: Sequence[IdFiles], count: int) -> np.ndarray:
    return find_gone(itertools.chain(*added), itertools.chain(*held), count)
