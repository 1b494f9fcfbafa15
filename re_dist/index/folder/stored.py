"""An index folder: the names of its files, and opening them with the rows left on the disk.

Searching needs nothing else of this package's builders, so this imports none of them.
"""

import copy
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import faiss
import pyarrow as pa

from re_dist.errors import InputError, JobError
from re_dist.index.folder.ids import ID_MAP, STRINGS, Numbering
from re_dist.index.folder.report import index_report
from re_dist.index.model.layers import Layers
from re_dist.index.model.versions import require_supported
from re_dist.io.manifest import StoredFile
from re_dist.io.published import Published, read_published
from re_dist.io.scratch import scratch_folder
from re_dist.io.storage import Entry, Location
from re_dist.io.storage.uris import NOT_UTF8

INDEX = "index.faiss"
ENCODER = "encoder.npz"
"""What encoding needs and FAISS's file lacks."""

Folder = str | os.PathLike[str] | Location


@dataclass(frozen=True)
class StoredIndex:
    """One version of an index, mapped into memory. Later edits of its folder do not touch it.

    An index in a single file has one shard. `id_map` holds the bytes of ids.parquet.
    """

    report: dict[str, Any]
    shards: list[Layers]
    id_map: pa.Buffer | None
    version: Published


def shard_names(count: int | None) -> list[str]:
    return [INDEX] if count is None else [f"shard-{number:05d}.faiss" for number in range(count)]


def rows_by_file(report: dict[str, Any]) -> dict[str, int]:
    """The name of each shard, in order, and the rows that it holds."""
    if not report["shards"]:
        return {INDEX: report["rows"]}
    counts = [shard["rows"] for shard in report["shards"]]
    return dict(zip(shard_names(len(counts)), counts, strict=True))


def numbering_of(report: dict[str, Any]) -> Numbering:
    """The ids of the rows that would be added next."""
    return Numbering(report["ids"], report["rows_added"], report["rows_seen"])


def lists_name(name: str) -> str:
    """The file for the lists of a shard, if they stay on disk."""
    return name.removesuffix(".faiss") + ".ivfdata"


def read_index(uri: Folder) -> Published:
    return read_published(_folder(uri), lambda found: replace(found, report=index_report(found)))


def read_index_report(uri: Folder) -> dict[str, Any]:
    return read_index(uri).report


def open_stored(uri: Folder, *, searched: bool = True, check: bool = True) -> StoredIndex:
    """Map an index, from a temporary copy if it is in a store."""

    def read(found: Published) -> StoredIndex:
        report = copy.copy(index_report(found))
        with Mapper(check=check) as mapper:
            shards = [mapper.shard(each, searched=searched) for each in shards_of(found).values()]
            # FAISS itself may have removed rows since the report was written.
            report["rows"] = sum(shard.index.ntotal for shard in shards)
            return StoredIndex(report, shards, mapper.id_map(found), found)

    return read_published(_folder(uri), read)


@dataclass(frozen=True)
class StoredShard:
    """One FAISS file, the file of its `lists` if they are on disk, and what its report says."""

    file: StoredFile
    lists: StoredFile | None
    factory: str
    dimension: int
    rows: int
    lengths: list[int | None]
    has_map: bool


def shards_of(found: Published) -> dict[str, StoredShard]:
    report = found.report
    return {
        name: StoredShard(
            found.file(name),
            found.file(lists_name(name)) if report["on_disk"] else None,
            report["factory"],
            report["dimension"],
            rows,
            [report["bytes"].get(each) for each in (name, lists_name(name))],
            report["ids"] == STRINGS,
        )
        for name, rows in rows_by_file(report).items()
    }


class Mapper(ExitStack):
    """Maps the files of one version of an index. A copy that is mapped outlasts its name.

    With `check`, it compares each file with its checksum, once. It keeps its copies of a store's
    files for the next use, in up to half of the free disk.
    """

    def __init__(self, *, check: bool = True) -> None:
        super().__init__()
        self._check = check
        self._scratch: Path | None = None
        self._copies: dict[str, Entry] = {}
        self._checked: set[Entry] = set()

    def shard(self, stored: StoredShard, *, searched: bool) -> Layers:
        require_supported(stored.factory)
        flags = faiss.IO_FLAG_READ_ONLY | (0 if searched else faiss.IO_FLAG_SKIP_PRECOMPUTE_TABLE)
        flags |= faiss.IO_FLAG_SKIP_IVF_DATA if stored.lists else faiss.IO_FLAG_MMAP_IFC
        try:
            with self._local(stored.file) as entry:
                layers, sizes = Layers(faiss.read_index(entry.location.path, flags)), [entry.size]
            if stored.lists:  # as IO_FLAG_ONDISK_SAME_DIR does, which also prints to stdout
                lists: Any = faiss.downcast_InvertedLists(layers.core.invlists)
                with self._local(stored.lists) as entry:
                    if entry.size < lists.totsize:
                        raise stored.lists.mismatch()
                    lists.filename = entry.location.path
                    lists.do_mmap()
                sizes.append(entry.size)
        except (RuntimeError, MemoryError, AttributeError) as error:
            if isinstance(error, JobError):
                raise
            cause = re.sub(r"^Error in .*? at \S+ ", "", str(error))
            raise InputError(
                f"FAISS cannot read it ({cause})",
                "restore it",
                "build the index again",
                at=stored.file.folder / stored.file.name,
                kind="damaged",
            ) from None
        layers.recount()
        if stored.file.checksum is None:
            _require_as_reported(stored, layers, sizes)
        return layers

    def id_map(self, found: Published) -> pa.Buffer | None:
        if found.report["ids"] != STRINGS:
            return None
        with self._local(found.file(ID_MAP)) as entry:
            return entry.location.attempt(lambda: pa.memory_map(entry.location.path).read_buffer())

    @contextmanager
    def _local(self, file: StoredFile) -> Iterator[Entry]:
        """The file on this machine, to be opened by its path within the block."""
        entry = file.entry() if file.folder.is_local else self._copy(file)
        if self._check and file.checksum and entry not in self._checked:
            file.require(entry.checksum())
            self._checked.add(entry)
        yield entry
        entry.check()

    def _copy(self, file: StoredFile) -> Entry:
        if file.name not in self._copies:
            entry, held = file.entry(), sum(copy.size for copy in self._copies.values())
            self._scratch = self._scratch or self.enter_context(scratch_folder())
            if held + 2 * entry.size > shutil.disk_usage(self._scratch).free:
                while self._copies:
                    self._copies.popitem()[1].location.delete()
            entry.location.copy_to(Location.parse(self._scratch / file.name))
            self._copies[file.name] = replace(
                file, folder=Location.parse(self._scratch), path=file.name
            ).entry()
        return self._copies[file.name]


def _require_as_reported(stored: StoredShard, layers: Layers, sizes: list[int]) -> None:
    """For files without checksums. FAISS's own remove_ids leaves their report of use."""
    thinned = layers.index.ntotal < stored.rows
    for file, size, length in zip((stored.file, stored.lists), sizes, stored.lengths, strict=False):
        if file and (layers.index.d != stored.dimension or not (thinned or size == length)):
            raise file.mismatch()
    if thinned and stored.has_map and layers.finds_positions:
        raise InputError(
            f"FAISS renumbered its rows when it removed some, so they no longer match {ID_MAP}",
            "restore it, and use `re-dist remove`",
            at=stored.file.folder / stored.file.name,
            kind="damaged",
        )


def _folder(uri: Folder) -> Location:
    if (folder := Location.parse(uri)).entry() is not None:
        raise InputError("is a file", "give the folder that `re-dist index` wrote", at=folder)
    if re.search(NOT_UTF8, folder.path):
        raise InputError(f"{str(folder)!r}: is not UTF-8, so FAISS cannot open it", "rename it")
    return folder
