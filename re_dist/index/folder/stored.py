"""An index folder: the names of its files, and opening them with the rows left on the disk.

Searching needs nothing else of this package's builders, so this imports none of them.
"""

import copy
import os
import re
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import faiss
import pyarrow as pa

from re_dist.errors import InputError
from re_dist.index.folder.ids import ID_MAP, STRINGS, Numbering
from re_dist.index.folder.report import index_report
from re_dist.index.model.layers import Layers
from re_dist.index.model.versions import require_supported
from re_dist.io.published import Published, read_published
from re_dist.io.scratch import scratch_folder
from re_dist.io.storage import Location
from re_dist.io.storage.uris import NOT_UTF8

INDEX = "index.faiss"
ENCODER = "encoder.npz"
ENCODER_VERSION = 1

Folder = str | os.PathLike[str] | Location


@dataclass(frozen=True)
class StoredIndex:
    """One version of an index, mapped into memory. Later edits of its folder do not touch it.

    An index in a single file has one shard. `id_map` holds the bytes of ids.parquet.
    """

    report: dict[str, Any]
    shards: list[Layers]
    id_map: pa.Buffer | None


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


def read_index_report(uri: Folder) -> dict[str, Any]:
    return read_published(_folder(uri), index_report)


def open_stored(uri: Folder, *, searched: bool = True) -> StoredIndex:
    """Map an index, from a temporary copy if it is in a store."""

    def read(found: Published) -> StoredIndex:
        report = copy.copy(index_report(found))
        with Mapper() as mapper:
            shards = [mapper.shard(found, name, searched=searched) for name in rows_by_file(report)]
            # FAISS itself may have removed rows since the report was written.
            report["rows"] = sum(shard.index.ntotal for shard in shards)
            return StoredIndex(report, shards, mapper.id_map(found))

    return read_published(_folder(uri), read)


class Mapper(ExitStack):
    """Maps the files of one version of an index. A copy that is mapped outlasts its name.

    It keeps its copies of a store's files for the next use, in up to half of the free disk.
    """

    def __init__(self) -> None:
        super().__init__()
        self._scratch: Path | None = None
        self._copies: dict[str, int] = {}

    def shard(self, found: Published, name: str, *, searched: bool) -> Layers:
        report, names = found.report, [name]
        require_supported(report["factory"])
        flags = faiss.IO_FLAG_READ_ONLY | (0 if searched else faiss.IO_FLAG_SKIP_PRECOMPUTE_TABLE)
        flags |= faiss.IO_FLAG_SKIP_IVF_DATA if report["on_disk"] else faiss.IO_FLAG_MMAP_IFC
        try:
            path, size = self._local(found, name)
            layers, sizes = Layers(faiss.read_index(path, flags)), [size]
            if report["on_disk"]:  # as IO_FLAG_ONDISK_SAME_DIR does, which also prints to stdout
                lists: Any = faiss.downcast_InvertedLists(layers.core.invlists)
                names.append(lists_name(name))
                lists.filename, size = self._local(found, lists_name(name))
                if size < lists.totsize:
                    raise _not_as_reported(found, lists_name(name))
                lists.do_mmap()
                sizes.append(size)
        except (RuntimeError, MemoryError, AttributeError) as error:
            cause = re.sub(r"^Error in .*? at \S+ ", "", str(error))
            raise InputError(
                f"{found.folder / name}: FAISS cannot read it ({cause}); "
                "restore it, or build the index again"
            ) from None
        layers.recount()
        # FAISS's own remove_ids is the one change from outside that leaves the report of use.
        thinned = layers.index.ntotal < rows_by_file(report)[name]
        for each, size in zip(names, sizes, strict=True):
            if layers.index.d != report["dimension"] or not (
                thinned or size == report["bytes"].get(each)
            ):
                raise _not_as_reported(found, each)
        if thinned and report["ids"] == STRINGS and layers.finds_positions:
            raise InputError(
                f"{found.folder / name}: FAISS renumbered its rows when it removed some, so they "
                f"no longer match {ID_MAP}; restore it, and use `re-dist remove`"
            )
        return layers

    def id_map(self, found: Published) -> pa.Buffer | None:
        if ID_MAP not in found.report["files"]:
            return None
        path = self._local(found, ID_MAP)[0]
        return Location.parse(path).attempt(lambda: pa.memory_map(path).read_buffer())

    def _local(self, found: Published, name: str) -> tuple[str, int]:
        """The path of a file on this machine, and its size."""
        if name not in self._copies:
            file = found.file(name)
            if (entry := file.entry()) is None:
                raise _not_as_reported(found, name)
            if file.is_local:
                return file.path, entry.size
            self._scratch = self._scratch or self.enter_context(scratch_folder())
            if sum(self._copies.values()) + 2 * entry.size > shutil.disk_usage(self._scratch).free:
                while self._copies:
                    (self._scratch / self._copies.popitem()[0]).unlink()
            file.copy_to(Location.parse(self._scratch / name))
            self._copies[name] = (self._scratch / name).stat().st_size
        return f"{self._scratch}/{name}", self._copies[name]


def _not_as_reported(found: Published, name: str) -> InputError:
    return InputError(
        f"{found.folder / name}: is missing, or is not the file that its report describes; "
        "restore it, or build the index again"
    )


def _folder(uri: Folder) -> Location:
    if (folder := Location.parse(uri)).entry() is not None:
        raise InputError(f"{folder}: is a file; give the folder that `re-dist index` wrote")
    if re.search(NOT_UTF8, folder.path):
        raise InputError(f"{str(folder)!r}: is not UTF-8, so FAISS cannot open it; rename it")
    return folder
