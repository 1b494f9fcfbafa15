"""One version of an index, by name, so that workers can open its files themselves."""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import pyarrow as pa

from re_dist.common.arrays import Arrays
from re_dist.engine.archives import Damaged, read_arrays
from re_dist.engine.tasks import OutOfSight
from re_dist.errors import InputError
from re_dist.index.folder.ids import ID_MAP, read_map
from re_dist.index.folder.stored import ENCODER, ENCODER_VERSION, Mapper, numbering_of
from re_dist.index.model.layers import Layers
from re_dist.io.published import Published, read_published
from re_dist.io.storage import Location

Value = TypeVar("Value")

_mappers: dict[str, Mapper] = {}
"""This process's copies of files in a store. A worker's go when it ends, with its job."""


@dataclass(frozen=True)
class PinnedIndex:
    """The index in `folder`, for as long as it has this `report`. Use it in a `with` block."""

    folder: Location
    report: dict[str, Any]
    _key: str = field(default_factory=lambda: secrets.token_hex(8))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        if self._key in _mappers:
            _mappers.pop(self._key).close()

    def require_unchanged(self) -> None:
        self._read(lambda found: None)

    def shard(self, name: str, *, searched: bool = False) -> Layers:
        return self._read(lambda found: self._mapper.shard(found, name, searched=searched))

    def strings(self) -> Iterator[pa.Array]:
        """The rows of the map to string ids, in batches."""
        data = self._read(self._mapper.id_map)
        if data is not None:
            yield from read_map(data, numbering_of(self.report).held, self.folder / ID_MAP)

    def encoder(self) -> Arrays:
        """What encoding needs and FAISS's file lacks."""
        if ENCODER not in self.report["files"]:
            return {}
        try:
            arrays = self._read(lambda found: read_arrays(found.file(ENCODER)))
        except Damaged:
            raise InputError(
                f"{self.folder / ENCODER}: is damaged; restore it, or build the index again"
            ) from None
        if arrays["format_version"] > ENCODER_VERSION:
            raise InputError(f"{ENCODER} was written by a later re-dist; upgrade to use it")
        return arrays

    @property
    def _mapper(self) -> Mapper:
        return _mappers.setdefault(self._key, Mapper())

    def _read(self, read: Callable[[Published], Value]) -> Value:
        changed = OutOfSight(f"{self.folder}: another job has just changed it; run this one again")
        seen = False

        def same(found: Published) -> Value:
            nonlocal seen
            if found.report != self.report:
                raise changed
            seen = True
            return read(found)

        try:
            return read_published(self.folder, same)
        except InputError:
            if seen:
                raise
            raise changed from None
