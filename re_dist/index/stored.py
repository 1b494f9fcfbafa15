"""An index folder: the names of its files, and opening them with the rows left on the disk.

Searching needs nothing else of this package's builders, so this imports neither Ray nor Numba.
"""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import faiss
import pyarrow as pa

from re_dist.errors import InputError
from re_dist.index.ids import ID_MAP
from re_dist.index.layers import Layers
from re_dist.index.versions import require_supported
from re_dist.io.published import Published, read_published
from re_dist.io.scratch import scratch_folder
from re_dist.io.storage import Location

INDEX = "index.faiss"
INDEX_VERSION = 2
"""Version 2 may have shards, and rows that were removed."""

Folder = str | os.PathLike[str] | Location


@dataclass(frozen=True)
class StoredIndex:
    """One version of an index, mapped into memory. Later edits of its folder do not touch it.

    An index in a single file has one shard. `id_map` holds the bytes of ids.parquet.
    """

    report: dict[str, Any]
    shards: list[Layers]
    id_map: pa.Buffer | None

    @property
    def nprobe(self) -> int:
        return self.shards[0].core.nprobe if self.shards[0].has_lists else 0


def shard_names(count: int | None) -> list[str]:
    return [INDEX] if count is None else [f"shard-{number:05d}.faiss" for number in range(count)]


def shard_count(report: dict[str, Any]) -> int | None:
    """None for an index in a single file."""
    return len(report["shards"]) if report.get("shards") else None


def lists_name(name: str) -> str:
    """The file for the lists of a shard, if they stay on disk."""
    return name.removesuffix(".faiss") + ".ivfdata"


def read_index_report(uri: Folder) -> dict[str, Any]:
    return read_published(_folder(uri), _index_report)


def open_stored(uri: Folder, *, searched: bool = True) -> StoredIndex:
    """Map an index, from a temporary copy if it is in a store."""

    def read(found: Published) -> StoredIndex:
        report = _index_report(found)
        shards = map_shards(found, shard_names(shard_count(report)), searched=searched)
        return StoredIndex(report, shards, map_ids(found))

    return read_published(_folder(uri), read)


def map_shards(found: Published, names: Sequence[str], *, searched: bool) -> list[Layers]:
    require_supported(found.report["factory"])
    flags = faiss.IO_FLAG_READ_ONLY | (0 if searched else faiss.IO_FLAG_SKIP_PRECOMPUTE_TABLE)
    on_disk, shards = found.report["on_disk"], []
    flags |= faiss.IO_FLAG_SKIP_IVF_DATA if on_disk else faiss.IO_FLAG_MMAP_IFC
    with _LocalFiles(found) as files:
        for name in names:
            try:
                layers = Layers(faiss.read_index(files.path(name), flags))
                if on_disk:  # as IO_FLAG_ONDISK_SAME_DIR does, which also prints to stdout
                    lists: Any = faiss.downcast_InvertedLists(layers.core.invlists)
                    lists.filename = files.path(lists_name(name))
                    lists.do_mmap()
            except (RuntimeError, MemoryError) as error:
                cause = re.sub(r"^Error in .*? at \S+ ", "", str(error))
                raise InputError(f"{found.folder / name}: FAISS cannot read it ({cause})") from None
            shards.append(layers)
    return shards


def map_ids(found: Published) -> pa.Buffer | None:
    if ID_MAP not in found.report["files"]:
        return None
    with _LocalFiles(found) as files:
        path = files.path(ID_MAP)
        return Location.parse(path).attempt(lambda: pa.memory_map(path).read_buffer())


class _LocalFiles(ExitStack):
    """A result's files on this machine. A copy that is mapped outlasts its name."""

    def __init__(self, found: Published) -> None:
        super().__init__()
        self._found = found
        self._copies: Path | None = None

    def path(self, name: str) -> str:
        file = self._found.file(name)
        entry = file.entry()
        if entry is None or entry.size != self._found.report["bytes"].get(name, entry.size):
            raise InputError(
                f"{self._found.folder / name}: is missing, or is not the file that its report "
                "describes; restore it, or build the index again"
            )
        if file.is_local:
            return file.path
        self._copies = self._copies or self.enter_context(scratch_folder())
        file.copy_to(Location.parse(self._copies / name))
        return str(self._copies / name)


def _folder(uri: Folder) -> Location:
    if (folder := Location.parse(uri)).entry() is not None:
        raise InputError(f"{folder}: is a file; give the folder that `re-dist index` wrote")
    return folder


def _index_report(found: Published) -> dict[str, Any]:
    folder, report = found.folder, found.report
    if report.get("command") != "index":
        raise InputError(f"{folder}: holds the result of `{report.get('command')}`, not an index")
    if report.get("index_version", 1) > INDEX_VERSION:
        raise InputError(f"{folder}: was written by a later re-dist; upgrade to use it")
    return report
