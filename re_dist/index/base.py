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
from re_dist.engine.session import Report
from re_dist.errors import InputError
from re_dist.index.ids import INTEGERS, Numbering
from re_dist.index.ledger.buckets import bucket_size, find_gone
from re_dist.index.ledger.files import ID_BYTES, IdFiles, collect_ids, given_ids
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
    """The rows of one build or add, whose ids were of this `kind`."""

    rows: Rows
    kind: str
    skip_invalid: bool


class NumberedRows(View):
    """The same rows, with FAISS's ids for them."""

    def __init__(self, source: Rows, numbering: Numbering) -> None:
        super().__init__(source, source.d, source.dtype)
        self._numbering = numbering

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        return self._source.scan(start, stop)

    def ids(self, start: int, stop: int) -> pa.Array:
        return pa.array(self._numbering.ids(self._source, start, stop))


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
        # Rows that carry FAISS's own ids need not come with those that have since gone.
        counts = built["rows_seen"], built["rows" if kind == INTEGERS else "rows_seen"]
        if rows.n not in counts or rows.d != built["dimension"]:
            raise InputError(
                f"--base has {rows.n:,} rows of {rows.d} dimensions, and the index was given "
                f"{built['rows_seen']:,} of {built['dimension']}; name the same files in that order"
            )
        return [Given(rows, kind, skipped)]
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
        taken.append(NumberedRows(on_metric(valid, metric), replace(numbering, kind=given.kind)))
        numbering = numbering.after(valid.n, given.rows.n * (given.kind == numbering.kind))
    if sum(found.rows.values()) == numbering_of(built).held:
        return taken
    gone = job.once("gone", partial(_gone, job, taken, index))["rows"]
    held, first = [], 0
    for rows in taken:
        own = gone[slice(*np.searchsorted(gone, [first, first + rows.n]))] - first
        held += [without(rows, own)] if len(own) < rows.n else []
        first += rows.n
    if not held:
        raise InputError("--base has none of the index's ids; name the indexed files")
    return held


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
