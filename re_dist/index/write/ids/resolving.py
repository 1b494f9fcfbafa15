"""One worker's pass over all ids: which old rows go, which ids repeat, and the new map."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.common.heartbeat import beat
from re_dist.common.plurals import counted
from re_dist.engine.archives import write_arrays
from re_dist.engine.job import Job
from re_dist.engine.tasks import run_tasks
from re_dist.errors import InputError
from re_dist.index.folder.ids import ID_MAP, ROW_NUMBERS, STRINGS, among, writing_map
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.stored import numbering_of
from re_dist.index.write.ids.buckets import bucket_size, find_duplicates
from re_dist.index.write.ids.files import ID_BYTES, IdFiles
from re_dist.io.storage import Location

UNWANTED = "unwanted.npz"
NAMED = 100  # missing ids that a caller is told of


@dataclass(frozen=True)
class ResolvedIds:
    """`dropped` counts the rows that each shard loses. `missing` ids were unwanted and absent."""

    duplicates: dict[str, Any] | None = None
    dropped: Mapping[str, int] = field(default_factory=dict)
    missing: int = 0
    missing_examples: list[Any] = field(default_factory=list)

    def require_distinct(self, remedy: str) -> None:
        if (found := self.duplicates) and found["ids"]:
            raise InputError(
                f"{counted(found['ids'], 'id')} would have several rows, such as "
                f"{', '.join(map(repr, found['examples']))}; {remedy}, or pass --repeated-ids to "
                "keep every row"
            )


@dataclass(frozen=True)
class IdResolver:
    """The ids of one `kind`, about `count` in all: those `held` by an `old` index, and the `new`.

    Old rows go if their ids are `unwanted`. It writes FAISS's ids of those rows in `folder`, and
    the map if the ids are strings. `held` may be empty if they are, and nothing has gone.
    """

    kind: str
    count: int
    folder: Location
    new: Iterable[pa.Array] = ()
    old: PinnedIndex | None = None
    held: Mapping[str, IdFiles] = field(default_factory=dict)
    unwanted: Iterable[pa.Array] = ()

    def settle(self, job: Job, unwanted: int = 0) -> ResolvedIds:
        """`unwanted` is the number of such ids, which the worker holds."""
        assert job.checkpoints is not None
        reserve = ID_BYTES * (bucket_size(self.count) + unwanted)
        with job.timing("ids"):
            (settled,) = run_tasks(job, [self._settle], reserve, job.checkpoints.marker)
        return settled

    def _settle(self) -> ResolvedIds:
        strings = self.kind == STRINGS
        names = pa.chunked_array(list(self.unwanted), pa.string() if strings else pa.int64())
        numbers, owners = look_up(self._strings(), names) if strings else _distinct(names)
        write_arrays(self.folder / UNWANTED, {"ids": numbers})
        found, dropped = np.zeros(len(names), bool), dict.fromkeys(self.held, 0)
        for shard, files in self.held.items() if len(numbers) else ():
            for batch in map(np.asarray, files):
                hits = batch[among(batch, numbers)]
                found[owners[np.searchsorted(numbers, hits)]] = True
                dropped[shard] += len(hits)
        duplicates = self._write_map(numbers) if strings else self._duplicates(numbers)
        absent = np.flatnonzero(~found)
        examples = [names[place].as_py() for place in absent[:NAMED].tolist()]
        return ResolvedIds(duplicates, dropped, len(absent), examples)

    def _duplicates(self, gone: np.ndarray) -> dict[str, Any] | None:
        if self.kind == ROW_NUMBERS:
            return None
        staying = (batch.filter(~among(np.asarray(batch), gone)) for batch in self._held())
        return find_duplicates(itertools.chain(staying, self.new), self.count)

    def _write_map(self, gone: np.ndarray) -> dict[str, Any]:
        """Gives the duplicates in it."""
        with writing_map(self.folder / ID_MAP) as append:
            batches = map(append, itertools.chain(self._staying_strings(gone), self.new))
            return find_duplicates((batch.drop_null() for batch in batches), self.count)

    def _staying_strings(self, gone: np.ndarray) -> Iterator[pa.Array]:
        """The old map, with nulls for rows that go, and for those that FAISS itself removed."""
        if not self.held:
            yield from self._strings()
            return
        assert self.old is not None
        stays, at = np.zeros(numbering_of(self.old.report).held, bool), 0
        for batch in self._held():
            stays[np.asarray(batch)] = True
        stays[gone] = False
        for batch in self._strings():
            yield pc.if_else(stays[at : (at := at + len(batch))], batch, None)

    def _strings(self) -> Iterable[pa.Array]:
        return self.old.strings() if self.old else ()

    def _held(self) -> Iterator[pa.Array]:
        return itertools.chain(*self.held.values())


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
