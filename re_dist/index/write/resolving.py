"""One worker's pass over the ids: which old rows go, which ids repeat, and the new map."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.common.heartbeat import beat
from re_dist.common.plurals import counted
from re_dist.engine.archives import read_arrays, write_arrays
from re_dist.engine.job import Job
from re_dist.engine.tasks import run_tasks
from re_dist.errors import Arg, InputError, Words
from re_dist.index.folder.ids import ID_MAP, INTEGERS, ROW_NUMBERS, STRINGS, among, writing_map
from re_dist.index.folder.report import repeats_ids
from re_dist.index.folder.spans import shards_with
from re_dist.index.folder.stored import numbering_of
from re_dist.index.write.contents import Contents, save_held_ids
from re_dist.index.write.ids.buckets import bucket_size, find_duplicates
from re_dist.index.write.ids.files import ID_BYTES, IdFiles
from re_dist.io.storage import Checksum, Location

UNWANTED = "unwanted.npz"
NAMED = 100  # missing ids that a caller is told of


@dataclass(frozen=True)
class ResolvedIds:
    """`dropped` counts the rows that each shard loses, of which `removed` were not replaced.

    `missing` ids were to be removed, and absent. `id_map` is the checksum of a new map to strings.
    """

    duplicates: dict[str, Any] | None = None
    dropped: Mapping[str, int] = field(default_factory=dict)
    removed: int = 0
    missing: int = 0
    missing_examples: list[Any] = field(default_factory=list)
    id_map: Checksum | None = None

    def require_distinct(self, remedy: Words) -> None:
        if (found := self.duplicates) and found["ids"]:
            raise InputError(
                f"{counted(found['ids'], 'id')} would have several rows, such as "
                f"{', '.join(map(repr, found['examples']))}",
                remedy,
                "pass " + Arg("repeated_ids", True) + " to keep every row",
            )


@dataclass(frozen=True, kw_only=True)
class IdResolver:
    """The ids of one `kind`, about `count` in all: those of an `old` index, and the `new`.

    Old rows go if their ids are `removed` or `replaced`. It writes FAISS's ids of those rows in
    `folder`, and the map if the ids are strings.
    """

    kind: str
    count: int
    folder: Location
    old: Contents
    new: Iterable[pa.Array] = ()
    removed: Sequence[pa.Array] = ()
    replaced: Iterable[pa.Array] = ()

    def resolve(self, job: Job, unwanted: int) -> ResolvedIds:
        """`unwanted` is the number of ids that go, which the worker holds."""
        assert job.checkpoints is not None
        reserve, marker = ID_BYTES * (bucket_size(self.count) + unwanted), job.checkpoints.marker
        if self.kind == ROW_NUMBERS and not unwanted:
            return ResolvedIds()
        slim = replace(self, old=replace(self.old, model=None))
        with job.timing("ids"):
            (touched,) = run_tasks(job, [slim._find_unwanted], reserve, marker)
        held = save_held_ids(job, self.old.index, touched) if self.old.index else {}
        with job.timing("ids"):
            (resolved,) = run_tasks(job, [partial(slim._resolve, held)], reserve, marker)
        return resolved

    def _find_unwanted(self) -> list[str]:
        """Gives the shards whose own ids are needed."""
        strings, old = self.kind == STRINGS, self.old
        unwanted = [*self.removed, *self.replaced]
        names = pa.chunked_array(unwanted, pa.string() if strings else pa.int64())
        numbers, owners = look_up(self._strings(), names) if strings else _distinct(names)
        write_arrays(self.folder / UNWANTED, {"ids": numbers, "owners": owners})
        integers = self.kind == INTEGERS and old.index is not None
        if old.thinned or (integers and old.index and repeats_ids(old.index.report)):
            return list(old.rows)
        touched = shards_with(old.spans, numbers)
        for batch in self.new if integers else ():  # one of these may repeat an old id
            touched |= shards_with(old.spans, np.asarray(batch))
        return [name for number, name in enumerate(old.rows) if number in touched]

    def _resolve(self, held: Mapping[str, IdFiles]) -> ResolvedIds:
        unwanted = read_arrays(self.folder / UNWANTED)
        numbers, owners, asked = unwanted["ids"], unwanted["owners"], sum(map(len, self.removed))
        found, dropped, removed = np.zeros(asked, bool), dict.fromkeys(held, 0), 0
        for shard, files in held.items() if len(numbers) else ():
            for batch in map(np.asarray, files):
                hits = owners[np.searchsorted(numbers, batch[among(batch, numbers)])]
                found[hits[hits < asked]] = True
                dropped[shard] += len(hits)
                removed += int((hits < asked).sum())
        absent = np.flatnonzero(~found)
        examples = [pa.chunked_array(self.removed)[at].as_py() for at in absent[:NAMED].tolist()]
        resolved = ResolvedIds(None, dropped, removed, len(absent), examples)
        batches = itertools.chain(*held.values())
        if self.kind == STRINGS:
            with (self.folder / ID_MAP).writing() as sink, writing_map(sink) as append:
                kept = map(append, itertools.chain(self._staying(batches, numbers), self.new))
                duplicates = find_duplicates((batch.drop_null() for batch in kept), self.count)
            return replace(resolved, duplicates=duplicates, id_map=sink.checksum())
        if self.kind == INTEGERS:
            staying = (batch.filter(~among(np.asarray(batch), numbers)) for batch in batches)
            duplicates = find_duplicates(itertools.chain(staying, self.new), self.count)
            return replace(resolved, duplicates=duplicates)
        return resolved

    def _staying(self, held: Iterable[pa.Array], gone: np.ndarray) -> Iterator[pa.Array]:
        """The old map, with nulls for rows that go, and for those that FAISS itself removed."""
        if (index := self.old.index) and self.old.thinned:
            absent = np.ones(numbering_of(index.report).held, bool)
            for batch in held:
                absent[np.asarray(batch)] = False
            gone = np.union1d(gone, np.flatnonzero(absent))
        at = 0
        for batch in self._strings():
            yield pc.if_else(among(np.arange(at, at := at + len(batch)), gone), None, batch)

    def _strings(self) -> Iterable[pa.Array]:
        return self.old.index.strings() if self.old.index else ()


def look_up(strings: Iterable[pa.Array], names: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a map of `strings` that are among `names`, ascending, and their places there."""
    numbers, owners, at = [np.empty(0, np.int64)], [np.empty(0, np.int64)], 0
    # Each look-up hashes all the names, so it takes at least as many rows of the map.
    for group in _grouped(strings if len(names) else (), len(names)):
        places = pc.index_in(group, value_set=names).fill_null(-1).to_numpy()
        numbers.append(at + np.flatnonzero(places >= 0))
        owners.append(places[places >= 0])
        at += len(group)
        beat()
    return np.concatenate(numbers), np.concatenate(owners)


def _distinct(integers: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(integers.to_numpy(), return_index=True)


def _grouped(batches: Iterable[pa.Array], least: int) -> Iterator[pa.ChunkedArray]:
    group: list[pa.Array] = []
    for batch in batches:
        group.append(batch)
        if sum(map(len, group)) >= least:
            yield pa.chunked_array(group)
            group = []
    if group:
        yield pa.chunked_array(group)
