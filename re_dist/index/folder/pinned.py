"""One version of an index, by the names and checksums of its files, which workers open."""

import io
import secrets
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import pyarrow as pa

from re_dist.common.arrays import Arrays
from re_dist.engine.archives import Damaged, unpack
from re_dist.errors import InputError, JobError
from re_dist.index.folder.ids import ID_MAP, read_map
from re_dist.index.folder.stored import Mapper, StoredShard, numbering_of, shards_of
from re_dist.index.model.layers import Layers
from re_dist.io.manifest import StoredFile
from re_dist.io.published import Published, read_manifest
from re_dist.io.report import REPORT
from re_dist.io.storage import Location

ARRAYS_VERSION = 1
"""Of the .npz files in an index's folder."""

_mappers: dict[str, Mapper] = {}
"""This process's copies of files in a store. A worker's go when it ends, with its job."""


@dataclass(frozen=True)
class PinnedIndex:
    """Use it in a `with` block, which blames a failure on any job that replaced it meanwhile."""

    version: Published = field(compare=False)
    _key: str = field(default_factory=lambda: secrets.token_hex(8))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._key in _mappers:
            _mappers.pop(self._key).close()
        if isinstance(error, InputError) and error.kind in ("damaged", "changed", "missing"):
            self.require_unchanged()

    @property
    def folder(self) -> Location:
        return self.version.folder

    @property
    def report(self) -> dict[str, Any]:
        return self.version.report

    @property
    def files(self) -> Mapping[str, StoredFile]:
        return self.version.manifest.files

    def require_unchanged(self) -> None:
        """A draft has no report file, and no other job can change it."""
        if ours := self.files.get(REPORT):
            now = read_manifest(self.folder).files.get(REPORT)
            if now is None or now.checksum != ours.checksum:
                cause = "another job has just changed it"
                raise JobError(cause, "run this one again", at=self.folder, kind="changed")

    def opener(self, name: str) -> Callable[..., Layers]:
        """Opens one shard. Its pickle is small, however many shards there are."""
        return partial(_open, self._key, self.files.get(REPORT), self._shards[name])

    def shard(self, name: str, *, searched: bool = False) -> Layers:
        return self.opener(name)(searched=searched)

    def strings(self) -> Iterator[pa.Array]:
        """The rows of the map to string ids, in batches."""
        data = _mapper(self._key, self.files.get(REPORT)).id_map(self.version)
        if data is not None:
            yield from read_map(data, numbering_of(self.report).held, self.folder / ID_MAP)

    def arrays(self, name: str) -> Arrays:
        """Those of an .npz, or none if the index has no such file."""
        if name not in self.files:
            return {}
        try:
            arrays = unpack(io.BytesIO(self.files[name].read()), self.folder / name)
        except Damaged:
            raise self.files[name].mismatch() from None
        if arrays["format_version"] > ARRAYS_VERSION:
            cause = "was written by a later re-dist"
            raise InputError(cause, "upgrade to use it", at=self.folder / name, kind="installation")
        return arrays

    @cached_property
    def _shards(self) -> dict[str, StoredShard]:
        return shards_of(self.version)


def _open(
    key: str, report: StoredFile | None, shard: StoredShard, *, searched: bool = False
) -> Layers:
    return _mapper(key, report).shard(shard, searched=searched)


def _mapper(key: str, report: StoredFile | None) -> Mapper:
    if key not in _mappers and report:
        report.read()  # another machine may have another index at this path
    return _mappers.setdefault(key, Mapper())
