"""The rows that an index holds, read again from where they came, under the ids that it returns."""

import itertools
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.common.arrays import Arrays
from re_dist.engine.job import Job
from re_dist.engine.parts import pieces
from re_dist.engine.session import Report
from re_dist.engine.tasks import run_tasks
from re_dist.errors import Arg, BadSetting, InputError
from re_dist.index.evaluate.kept import keeps_vectors
from re_dist.index.folder.ids import BATCH, ROW_NUMBERS, STRINGS, Numbering
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.stored import numbering_of, rows_by_file
from re_dist.index.inputs.sources import Source, checked, open_recorded
from re_dist.index.write.contents import Contents, save_held_ids
from re_dist.index.write.ids.buckets import bucket_size, find_gone
from re_dist.index.write.ids.files import ID_BYTES, IdFiles, collect_ids, given_ids, string_ids
from re_dist.index.write.resolving import look_up
from re_dist.io.ids import is_named
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.io.subset import without
from re_dist.io.views import ConvertedRows


@dataclass(frozen=True)
class Given:
    """The rows of one build or add, whose ids were of this `kind`.

    Or else rows in any order, which are `matched` with those of the index by their ids.
    """

    rows: Rows
    kind: str
    skip_invalid: bool
    matched: bool = False


class NumberedRows(ConvertedRows):
    """The same rows, with FAISS's ids for them."""

    def __init__(self, source: Rows, numbering: Numbering) -> None:
        super().__init__(source, source.d, source.dtype)
        self._numbering = numbering

    def ids(self, start: int, stop: int) -> pa.Array:
        return pa.array(self._numbering.ids(self._source, start, stop))


class NamedRows(NumberedRows):
    """Rows with distinct string ids, in any order. They are numbered by their places here."""

    def __init__(self, source: Rows) -> None:
        super().__init__(source, Numbering(STRINGS))

    def in_index(self, job: Job, index: PinnedIndex, places: np.ndarray) -> np.ndarray:
        """FAISS's ids for the rows at these places."""
        wanted, which = np.unique(places, return_inverse=True)
        names = job.map(partial(_pick_ids, wanted), self._source, ranges_with(wanted, self))
        return numbers_of(job, index, pa.chunked_array(names))[which].reshape(places.shape)

    def places(self, job: Job, index: PinnedIndex, numbers: np.ndarray) -> np.ndarray:
        """The places of the rows for which FAISS returns these ids."""
        wanted, which = np.unique(numbers, return_inverse=True)
        find = partial(_find_ids, strings_of(job, index, wanted))
        found = np.full(len(wanted), -1)
        for places, owners in job.map(find, self._source, pieces(self), ID_BYTES * len(wanted)):
            found[owners] = places
        return found[which]


def numbers_of(job: Job, index: PinnedIndex, names: pa.ChunkedArray) -> np.ndarray:
    """FAISS's id for each of these distinct strings, or −1 if the index lacks it."""
    look, found = partial(_look_up, index, names), np.full(len(names), -1)
    ((numbers, owners),) = run_tasks(job, [look], ID_BYTES * (BATCH + len(names)), None)
    found[owners] = numbers
    return found


def strings_of(job: Job, index: PinnedIndex, ascending: np.ndarray) -> pa.Array:
    """The user's ids for these of FAISS's."""
    take = partial(_take_strings, index, ascending)
    return next(run_tasks(job, [take], ID_BYTES * (BATCH + len(ascending)), None))


def within(ascending: np.ndarray, start: int, stop: int) -> np.ndarray:
    return ascending[slice(*np.searchsorted(ascending, [start, stop]))]


def ranges_with(ascending: np.ndarray, rows: Rows) -> list[slice]:
    """Ranges that hold the rows with these numbers, each small enough to read at once."""
    groups = (within(ascending, piece.start, piece.stop) for piece in pieces(rows))
    return [slice(int(some[0]), int(some[-1]) + 1) for some in groups if len(some)]


def recorded_inputs(built: Report, *added: Given) -> list[Given]:
    """The inputs of the build and of each add, opened again, and then those now being `added`.

    If any is gone or has changed, none is given where the index's own vectors can serve.
    """
    inputs, faults, in_memory = list[Given](), list[str](), 0
    for record in built["sources"]:
        if record["paths"] is None:
            in_memory += record["input"]["rows"]
            continue
        try:
            rows = open_recorded(record)
            inputs.append(Given(rows, record["ids"], record["options"]["skip_invalid"]))
        except InputError as error:
            faults.append(str(error))
    if not faults and not in_memory:
        return [*inputs, *added]
    if keeps_vectors(built):
        return []
    if in_memory:
        faults.append(f"{in_memory:,} of its rows came from memory, and not from a file")
    raise InputError(
        f"{built['factory']} does not keep the vectors as they were, and its inputs cannot be "
        f"read again: {'; '.join(dict.fromkeys(faults))}",
        "restore them",
        "give the indexed vectors to `re-dist evaluate --base`",
        "give queries and their neighbours to `re-dist evaluate --queries FILE --truth FILE`",
        kind="missing",
    )


def open_base(base: Any, built: Report) -> list[Given]:
    """The rows that were given to the index, read as they were then.

    `base` may be those rows, other files that hold them, or the `Source` of the index's build.
    """
    records, kind = built["sources"], built["ids"]
    if isinstance(base, Source):
        return [Given(base.open(), kind, base.skip_invalid)]
    if base is None:
        return recorded_inputs(built)
    if any(record["ids"] != kind for record in records):
        raise InputError(
            "rows of this index were replaced, and " + Arg("base") + " cannot say which",
            "leave it out",
            "give the neighbours with " + Arg("truth"),
        )
    source = Source.recorded(records[0], _in_recorded_order(base, records))
    rows, numbered = source.as_built(built).open(settled=True), kind == ROW_NUMBERS
    if rows.d != built["dimension"] or (numbered and rows.n != built["rows_seen"]):
        raise BadSetting(
            Arg("base") + f" has {rows.n:,} rows of {rows.d} dimensions, and the index was given "
            f"{built['rows_seen']:,} of {built['dimension']}",
            "name the same files in that order",
        )
    skipped = any(record["options"]["skip_invalid"] for record in records)
    return [Given(rows, kind, skipped, matched=not numbered)]


def _in_recorded_order(base: Any, records: Sequence[Report]) -> Any:
    """Files that have only moved. Their order decides row numbers, and which row replaced which."""
    if not isinstance(base, list | tuple) or not all(map(is_named, base)):
        return base
    recorded = [os.path.basename(path) for record in records for path in record["paths"] or ()]
    files = {Location.parse(file).name: file for file in base}
    same = len(files) == len(base) and sorted(files) == sorted(recorded)
    return [files[name] for name in recorded] if same else base


def held_rows(
    job: Job, sources: Sequence[Given], index: PinnedIndex, found: Contents
) -> list[Rows]:
    """Those of each source's rows that the index took and still holds."""
    built, count = index.report, sum(found.rows.values())
    if found.renumbered:
        raise InputError(
            "FAISS renumbered this index's rows when it removed some, so they cannot be matched "
            "with its input",
            "give " + Arg("queries") + " and their neighbours with " + Arg("truth"),
        )
    metric, numbering, taken = built["metric"], Numbering(built["ids"]), list[Rows]()
    named = sources[0].matched and numbering.kind == STRINGS
    for i, given in enumerate(sources):
        valid = checked(job, given.rows, metric, f"valid-{i}", skip_invalid=given.skip_invalid)
        taken.append(valid if named else NumberedRows(valid, replace(numbering, kind=given.kind)))
        numbering = numbering.after(valid.n, given.rows.n * (given.kind == numbering.kind))
    if not sources[0].matched and count == numbering_of(built).held:
        return taken
    stage = "unmatched" if sources[0].matched else "gone"
    gone = job.once(stage, partial(_gone, job, taken, index, named=named))["rows"]
    if (kept := sum(rows.n for rows in taken) - len(gone)) < count:
        raise BadSetting(
            Arg("base") + f" has the ids of {kept:,} of the index's {count:,} rows",
            "name the indexed files",
        )
    held, first = [], 0
    for rows in taken:
        own = within(gone, first, first + rows.n) - first
        held += [without(rows, own)] if len(own) < rows.n else []
        first += rows.n
    return [NamedRows(*held)] if named else held


def _pick_ids(wanted: np.ndarray, rows: Rows, start: int, stop: int) -> pa.Array:
    return string_ids(rows, start, stop).take(within(wanted, start, stop) - start)


def _find_ids(names: pa.Array, rows: Rows, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    places, owners = look_up([string_ids(rows, start, stop)], pa.chunked_array([names]))
    return start + places, owners


def _look_up(index: PinnedIndex, names: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    return look_up(index.strings(), names)


def _take_strings(index: PinnedIndex, ascending: np.ndarray) -> pa.Array:
    found, at = [], 0
    for batch in index.strings():
        found.append(batch.take(within(ascending, at, at + len(batch)) - at))
        at += len(batch)
    return pa.concat_arrays(found)


def _gone(job: Job, taken: Sequence[Rows], index: PinnedIndex, *, named: bool) -> Arrays:
    assert job.checkpoints is not None
    name, read = ("named", string_ids) if named else ("source", given_ids)
    added = [collect_ids(job, f"{name}-{i}", rows, read) for i, rows in enumerate(taken)]
    shards = list(rows_by_file(index.report))
    held = index if named else list(save_held_ids(job, index, shards).values())
    count = sum(rows.n for rows in taken) + index.report["rows"]
    task, reserve = partial(_find_gone, added, held, count), ID_BYTES * bucket_size(count)
    (rows,) = run_tasks(job, [task], reserve, job.checkpoints.marker)
    return {"rows": rows}


def _find_gone(
    added: Sequence[IdFiles], held: PinnedIndex | Sequence[IdFiles], count: int
) -> np.ndarray:
    ids: Iterable[pa.Array] = (
        map(pc.drop_null, held.strings())
        if isinstance(held, PinnedIndex)
        else itertools.chain(*held)
    )
    return find_gone(itertools.chain(*added), ids, count)
