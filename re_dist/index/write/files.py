"""Having the workers write an index's files, among the job's checkpoints."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from re_dist.engine.archives import read_arrays
from re_dist.engine.job import Job
from re_dist.engine.parts import PARTS
from re_dist.engine.seals import sealed, write_sealed
from re_dist.engine.tasks import run_tasks
from re_dist.index.folder.blocks import Blocks
from re_dist.index.folder.layout import Layout, Piece
from re_dist.index.folder.mapped import MappedRun
from re_dist.index.folder.runs import ID, Merged, Run, Shape, StoredRun
from re_dist.index.folder.stored import INDEX
from re_dist.index.model.assembly import empty_index
from re_dist.index.model.layers import Layers
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.model.trained import IndexModel
from re_dist.io.storage import Checksum, Location

FAN_IN = PARTS * 5 // 4
"""The most runs that are merged at once, and so the requests for a piece, however many rows there
are. More runs are first merged into longer ones, which takes another pass over them. Rounding
gives a job a few more parts than `PARTS`, and those should not cost that pass.
"""


@dataclass(frozen=True)
class Form:
    """What all of an index's shards have in common."""

    model: IndexModel
    settings: SearchSettings
    on_disk: bool = False
    maps_ids: bool = False

    @property
    def shape(self) -> Shape:
        return Shape.of(self.model.factory, self.model.d)

    def layout(self, sizes: np.ndarray, name: str) -> Layout:
        empty = empty_index(self.model, self.settings, maps_ids=self.maps_ids)
        return Layout(empty, self.shape, sizes, name, on_disk=self.on_disk)


@dataclass(frozen=True)
class OldRows:
    """The `count` rows of the shard that is `opened`, less those with the ids in `unwanted`."""

    opened: Callable[[], Layers]
    count: int
    unwanted: Location | None = None


@dataclass(frozen=True)
class Content:
    """A shard's rows: the `old` ones, and then those of the `runs`.

    If it `has_lists`, their file on disk is written already.
    """

    name: str
    runs: Sequence[StoredRun] = ()
    old: OldRows | None = None
    has_lists: bool = False

    @property
    def most_rows(self) -> int:
        return sum(run.rows for run in self.runs) + (self.old.count if self.old else 0)


@dataclass
class Written:
    """The `rows` of some shards, their `files`, and the rows that each list won and lost."""

    rows: dict[str, int]
    files: dict[str, Checksum]
    gained: np.ndarray
    lost: np.ndarray | int = 0

    def include(self, other: "Written") -> None:
        self.rows |= other.rows
        self.files |= other.files
        self.gained, self.lost = self.gained + other.gained, self.lost + other.lost


def write_shards(job: Job, form: Form, contents: Sequence[Content], folder: Location) -> Written:
    """Write each shard's files in `folder`, unless an earlier run of this job did."""
    assert job.checkpoints is not None
    shape, marker = form.shape, job.checkpoints.marker
    room = shape.memory(max((content.most_rows for content in contents), default=0))
    contents = _with_few_runs(job, contents, room)
    if [(content.name, content.old) for content in contents] == [(INDEX, None)]:
        return _join_pieces(job, form, contents[0].runs, folder, room)
    tasks = [partial(_write_shard, form, content, folder) for content in contents]
    reserve = room + form.model.factory.working_memory(form.model.d)
    total = Written({}, {}, np.zeros(shape.lists, np.int64))
    for written in run_tasks(job, tasks, reserve, marker):
        total.include(written)
        job.say(f"wrote file {len(total.rows)}/{len(contents)}")
    return total


def _with_few_runs(job: Job, contents: Sequence[Content], room: int) -> Sequence[Content]:
    assert job.checkpoints is not None
    while any(len(content.runs) > FAN_IN for content in contents):
        tasks, fewer = [], []
        for content in contents:
            runs = content.runs
            if len(runs) > FAN_IN:
                count = -(-len(runs) // FAN_IN)
                cuts = itertools.pairwise(len(runs) * i // count for i in range(count + 1))
                groups = [runs[start:stop] for start, stop in cuts]
                runs = list(map(_longer, groups))
                tasks += [partial(_merge, *pair) for pair in zip(groups, runs, strict=True)]
            fewer.append(replace(content, runs=runs))
        for done, _ in enumerate(run_tasks(job, tasks, room, job.checkpoints.marker), 1):
            job.say(f"merged run {done}/{len(tasks)}")
        contents = fewer
    return contents


def _longer(runs: Sequence[StoredRun]) -> StoredRun:
    file = runs[0].file.parent / f"{runs[0].file.name}+{len(runs)}"
    return StoredRun(file, runs[0].shape, sum(run.rows for run in runs))


def _merge(runs: Sequence[StoredRun], longer: StoredRun) -> None:
    if not longer.is_whole():
        longer.write(runs)


def _write_shard(form: Form, content: Content, folder: Location) -> Written:
    runs: list[Run] = [*content.runs]
    before = stayed = np.zeros(form.shape.lists, np.int64)
    if old := content.old:
        layers = old.opened()
        unwanted = read_arrays(old.unwanted)["ids"] if old.unwanted else np.empty(0, np.int64)
        runs, before = [MappedRun(layers, unwanted), *runs], layers.sizes()
        stayed = np.diff(runs[0].bounds(0, form.shape.lists))
    merged = Merged(runs, form.shape)
    sizes = merged.sizes()
    layout = form.layout(sizes, content.name)
    files = {
        name: _write(folder / name, size, layout.chunks(name, merged))
        for name, size in layout.lengths.items()
        if name == content.name or not content.has_lists
    }
    return Written({content.name: int(sizes.sum())}, files, sizes - stayed, before - stayed)


def _join_pieces(
    job: Job, form: Form, runs: Sequence[StoredRun], folder: Location, room: int
) -> Written:
    """A single file, whose pieces the workers make and the driver writes in order."""
    assert job.checkpoints is not None
    model, shape, marker = form.model, form.shape, job.checkpoints.marker
    sizes = Merged(runs, shape).sizes()
    layout = form.layout(sizes, INDEX)
    render = partial(
        _render, runs, shape, model.packer() if model.factory.codec.fast_scan else None
    )
    files = {}
    for name, pieces in layout.files.items():
        tasks = [partial(render, piece) for piece in pieces if not isinstance(piece, bytes)]
        made = run_tasks(job, tasks, room, marker)
        chunks = (piece if isinstance(piece, bytes) else next(made).data for piece in pieces)
        files[name] = _write(folder / name, layout.lengths[name], chunks)
    return Written({INDEX: int(sizes.sum())}, files, sizes)


def _render(
    runs: Sequence[StoredRun], shape: Shape, packer: IndexModel | None, piece: Piece
) -> np.ndarray:
    """As an array, which Ray hands over without a copy."""
    blocks = Blocks(shape.entry - ID, packer and packer.new_core())
    return np.frombuffer(piece.render(Merged(runs, shape), blocks), np.uint8)


def _write(file: Location, size: int, chunks: Iterable[bytes | memoryview]) -> Checksum:
    if (checksum := sealed(file)) is None or checksum.size != size:
        checksum = write_sealed(file, chunks)
    assert checksum.size == size
    return checksum
