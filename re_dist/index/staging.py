"""An index folder: reading it with its rows left on the disk, and writing the next one."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from re_dist.core.threads import spans
from re_dist.engine.archives import Damaged, read_arrays, write_arrays
from re_dist.engine.shard import READ_BYTES
from re_dist.errors import InputError
from re_dist.index.assembly import empty_index, model_of
from re_dist.index.blocks import Blocks
from re_dist.index.encoding import Parts
from re_dist.index.factory import Factory
from re_dist.index.ids import BATCH, ID_MAP, Numbering
from re_dist.index.layers import Layers
from re_dist.index.model import IndexModel
from re_dist.index.writer import INDEX, LISTS, IndexWriter
from re_dist.io.output import OutputFolder
from re_dist.io.scratch import scratch_folder
from re_dist.io.storage import Location
from re_dist.vectors.search import one_thread

ENCODER = "encoder.npz"
ENCODER_VERSION = 1


@dataclass(frozen=True)
class StoredIndex:
    """`folder` is local: the index's own, or a copy of it."""

    folder: Path
    report: dict[str, Any]
    layers: Layers

    def model(self) -> IndexModel:
        model = model_of(self.layers, Factory.parse(self.report["factory"]), self.report["metric"])
        if ENCODER not in self.report["files"]:
            return model
        try:
            arrays = read_arrays(Location.parse(self.folder / ENCODER))
        except Damaged:
            raise InputError(
                f"{ENCODER} is damaged; restore it, or build the index again"
            ) from None
        if arrays["format_version"] > ENCODER_VERSION:
            raise InputError(f"{ENCODER} was written by a later re-dist; upgrade to use it")
        return model.having(arrays)

    @property
    def nprobe(self) -> int:
        return self.layers.core.nprobe if self.layers.has_lists else 0

    def ids(self) -> Iterator[np.ndarray]:
        """All that a search can return, in batches and in no order."""
        layers = self.layers
        if layers.has_lists and layers.vectors is None:
            for number, size in enumerate(layers.sizes().tolist()):
                for span in spans(size, BATCH):
                    yield _view(layers.core.invlists.get_ids(number), size)[span].copy()
        else:
            yield from map(self._ids_by_position, spans(layers.index.ntotal, BATCH))

    def copy_to(self, writer: IndexWriter) -> None:
        layers, core = self.layers, self.layers.core
        blocks, n, d = Blocks(core), layers.index.ntotal, layers.index.d
        step = max(1, READ_BYTES // blocks.size) * blocks.rows
        for number, size in enumerate(layers.sizes().tolist()):
            for span in spans(size, step):
                if layers.has_lists:
                    ids = _view(core.invlists.get_ids(number), size)[span]
                    data = _view(core.invlists.get_codes(number), blocks.bytes_for(size))
                else:
                    ids = self._ids_by_position(span)
                    data = _view(core.codes.data(), blocks.bytes_for(size))
                data = data[blocks.bytes_for(span.start) : blocks.bytes_for(span.stop)]
                writer.add_entries(number, ids, blocks.unpack(data, len(ids)))
        for span in spans(n, max(1, READ_BYTES // (4 * d))):
            vectors = None
            if layers.vectors is not None:
                vectors = _view(layers.vectors.codes.data(), layers.vectors.codes.size())
                vectors = vectors.reshape(n, -1)[span]
            writer.add_rows(self._ids_by_position(span), vectors)

    def _ids_by_position(self, span: slice) -> np.ndarray:
        if self.layers.id_map is None:
            return np.arange(span.start, span.stop, dtype=np.int64)
        return _view(self.layers.id_map.data(), self.layers.id_map.size())[span].copy()


def numbering_of(report: dict[str, Any]) -> Numbering:
    """The ids of the rows that would be added next."""
    return Numbering(report["ids"], report["rows"], report["rows_seen"])


@contextmanager
def open_index(
    uri: str | os.PathLike[str], report: dict[str, Any], *, searched: bool = True
) -> Iterator[StoredIndex]:
    """Map an index into memory, from a temporary copy if it is in a store."""
    location = Location.parse(uri)
    with nullcontext(Path(location.path)) if location.is_local else scratch_folder() as folder:
        for name in {INDEX, LISTS, ID_MAP, ENCODER}.intersection(report["files"]):
            entry = (location / name).entry()
            if entry is None or entry.size != report["bytes"].get(name, entry.size):
                raise InputError(
                    f"{location / name}: is missing, or is not the file that its report describes; "
                    "restore it, or build the index again"
                )
            if not location.is_local:
                (location / name).copy_to(Location.parse(folder / name))
        try:
            layers = _map(folder, report["on_disk"], searched)
        except (RuntimeError, MemoryError) as error:
            cause = re.sub(r"^Error in .*? at \S+ ", "", str(error))
            raise InputError(f"{location / INDEX}: FAISS cannot read it ({cause})") from None
        yield StoredIndex(folder, report, layers)


def write_index(
    folder: OutputFolder,
    model: IndexModel,
    nprobe: int,
    numbering: Numbering,
    queries: np.ndarray | None,
    *,
    on_disk: bool,
    old: StoredIndex | None = None,
    new: Parts | None = None,
) -> dict[str, Any]:
    """Stage the `old` rows and then the `new`, which `numbering` follows. Gives report fields.

    The expected scan is that of `queries`.
    """
    sizes = np.zeros(max(1, model.factory.lists), np.int64)
    sizes += (old.layers.sizes() if old else 0) + (new.sizes if new else 0)
    maps_ids = not (model.factory.holds_ids or numbering.by_position)
    empty = empty_index(model, nprobe, maps_ids=maps_ids)
    lists = _describe(Layers(empty), sizes, nprobe, queries) if model.factory.lists else None
    if arrays := model.factory.codec.encoder_arrays():
        write_arrays(
            Location.parse(folder.path(ENCODER)), arrays | {"format_version": ENCODER_VERSION}
        )
    paths = {name: folder.path(name) for name in ((INDEX, LISTS) if on_disk else (INDEX,))}
    with IndexWriter(empty, sizes, paths[INDEX], paths.get(LISTS)) as writer:
        if old:
            old.copy_to(writer)
        for part in new or ():
            writer.add(part)
    return {
        "factory": str(model.factory),
        "metric": model.metric,
        "dimension": model.d,
        "rows": numbering.held,
        "rows_seen": numbering.seen,
        "ids": numbering.kind,
        "nprobe": nprobe or None,
        "lists": lists,
        "on_disk": on_disk,
        "bytes": {name: path.stat().st_size for name, path in paths.items()},
    }


def _describe(
    layers: Layers, sizes: np.ndarray, nprobe: int, queries: np.ndarray | None
) -> dict[str, Any]:
    """The imbalance is FAISS's: how much more a row's own list holds than an even one would."""
    scan = None
    if queries is not None:
        with one_thread():
            counts = layers.scanned(np.ascontiguousarray(queries, np.float32), nprobe, sizes)
        scan = {"mean": counts.mean(), "p99": np.quantile(counts, 0.99), "queries": len(counts)}
    return {
        "smallest": int(sizes.min()),
        "median": float(np.median(sizes)),
        "largest": int(sizes.max()),
        "empty": int((sizes == 0).sum()),
        "imbalance": float(len(sizes) * np.square(sizes / max(sizes.sum(), 1)).sum()),
        "expected_scan": scan,
    }


def _map(folder: Path, on_disk: bool, searched: bool) -> Layers:
    flags = faiss.IO_FLAG_READ_ONLY | (0 if searched else faiss.IO_FLAG_SKIP_PRECOMPUTE_TABLE)
    flags |= faiss.IO_FLAG_SKIP_IVF_DATA if on_disk else faiss.IO_FLAG_MMAP_IFC
    layers = Layers(faiss.read_index(str(folder / INDEX), flags))
    if on_disk:  # as IO_FLAG_ONDISK_SAME_DIR does, which also prints to stdout
        lists: Any = faiss.downcast_InvertedLists(layers.core.invlists)
        lists.filename = str(folder / LISTS)
        lists.do_mmap()
    return layers


def _view(pointer: Any, count: int) -> np.ndarray:
    """FAISS's own memory, which lasts as long as its index does."""
    return faiss.rev_swig_ptr(pointer, count)
