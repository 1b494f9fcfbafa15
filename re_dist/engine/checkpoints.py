"""Checkpoints: a stage's parameters and history, and its rows' state in fixed ranges of rows.

    STAGE/STEP/rows-START.npz   the state of up to `PART_ROWS` rows
    STAGE/STEP/driver.npz       the parameters and a JSON header; written last, so it is the commit

No file depends on the number of workers. The zip format's checksums reveal damage.
"""

import io
import json
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from re_dist.core.loop import Record, Stop
from re_dist.core.sharded import Parameters
from re_dist.core.threads import spans
from re_dist.engine.table import ShardedTable
from re_dist.errors import InputError
from re_dist.io.storage import Inaccessible, Location

FORMAT_VERSION = 1
PART_ROWS = 1 << 20
KEPT = 2
_HEADER = "__header__"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, NotImplementedError)


@dataclass(frozen=True)
class Snapshot:
    """A stage after some steps. `stop` is set once the stage has ended."""

    parameters: Parameters
    history: tuple[Record, ...] = ()
    stop: Stop | None = None


class Damaged(Exception):
    pass


def require_same(before: Mapping[str, Any], now: Mapping[str, Any], where: object) -> None:
    """Refuse to go on from work that was done with other inputs or settings."""
    changes = _changes(before, json.loads(json.dumps(now)), "")
    if changes:
        more = f"; and {len(changes) - 3} more" if len(changes) > 3 else ""
        raise InputError(
            f"{where}: cannot resume, as the job differs: {'; '.join(changes[:3])}{more}. "
            "Undo that, or start again with --overwrite and without --resume"
        )


def _changes(before: Any, now: Any, name: str) -> list[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        return [
            change
            for key in {**before, **now}
            for change in _changes(before.get(key), now.get(key), f"{name} {key}".strip())
        ]
    return [] if before == now else [f"{name} was {before} and is now {now}"]


class Checkpoints:
    """`identity` is the JSON of all that decides the job's result: its inputs and settings."""

    def __init__(self, location: Location, identity: Mapping[str, Any]) -> None:
        self._location = location
        self._identity = identity

    def claim(self) -> None:
        """Refuse another job's checkpoints at once, whichever stages and parts they hold."""
        if self.load("job") is None:
            self.save("job", Snapshot({}))

    def save(self, stage: str, snapshot: Snapshot, table: ShardedTable | None = None) -> None:
        folder = self._location / stage / f"{len(snapshot.history):09d}"
        parts = [] if table is None else spans(table.n, PART_ROWS)
        for part in parts:
            assert table is not None
            _write(folder / f"rows-{part.start}.npz", table.export(part.start, part.stop))
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "history": [asdict(record) for record in snapshot.history],
            "stop": snapshot.stop,
            "parts": [[part.start, part.stop] for part in parts],
        }
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        _write(folder / "driver.npz", {**snapshot.parameters, _HEADER: text})
        for old in (self._location / stage).list()[:-KEPT]:
            old.delete_tree()

    def load(self, stage: str, table: ShardedTable | None = None) -> Snapshot | None:
        """The newest whole checkpoint of a stage, with its rows' state put back into `table`."""
        for folder in reversed((self._location / stage).list()):
            if (folder / "driver.npz").exists():
                try:
                    return self._load(folder, table)
                except Damaged as damage:
                    warnings.warn(f"{damage}: is damaged; going back past it", stacklevel=1)
                    if table is not None:
                        table.clear()
            folder.delete_tree()
        return None

    def _load(self, folder: Location, table: ShardedTable | None) -> Snapshot:
        arrays = _read(folder / "driver.npz")
        if _HEADER not in arrays:
            raise Damaged(folder / "driver.npz")
        header = json.loads(arrays.pop(_HEADER).tobytes())
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder}: was written by a later re-dist; upgrade to resume it")
        require_same(header["identity"], self._identity, self._location)
        for start, stop in header["parts"]:
            assert table is not None
            table.restore(start, stop, _read(folder / f"rows-{start}.npz"))
        history = tuple(Record(**record) for record in header["history"])
        return Snapshot(arrays, history, header["stop"] and Stop(header["stop"]))


def _write(file: Location, arrays: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    file.write_bytes(buffer.getbuffer())


def _read(file: Location) -> dict[str, np.ndarray]:
    try:
        data = file.read_bytes()
    except Inaccessible:
        raise Damaged(file) from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # Reading a whole member checks its sum before NumPy believes its header.
            return {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
    except (*_DAMAGE, OSError, RuntimeError):
        raise Damaged(file) from None
