"""Checkpoints: a stage's parameters and history, and its rows' state in spans of rows.

    STAGE/STEP/rows-START-STOP.npz   the state of some rows
    STAGE/STEP/driver.npz            the parameters and a JSON header; written last: the commit

The header lists the spans, so any number of workers can read what any other number wrote.
"""

import functools
import secrets
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, Generic

from re_dist.common.arrays import Arrays, json_array, json_of, to_arrays
from re_dist.core.loop import Record, Stop
from re_dist.core.sharded import Parameters
from re_dist.engine import migration
from re_dist.engine.archives import Damaged, Marker, StateFolder, read_arrays, write_arrays
from re_dist.engine.table import ShardedTable
from re_dist.errors import InputError
from re_dist.io.storage import Location

FORMAT_VERSION = 3
"""`migration.py` says how the earlier ones differ."""
WINDOW = "window"
"""The stage that holds the length of the windows in which the job draws its samples."""
KEPT = 2
_HEADER = "__header__"
_COMMIT = "driver.npz"
_CLAIM = "job"


@dataclass(frozen=True)
class Snapshot(Generic[Parameters]):
    """A stage after some steps. `stop` is set once the stage has ended."""

    parameters: Parameters
    history: tuple[Record, ...] = ()
    stop: Stop | None = None


class Checkpoints:
    """`identity` is the JSON of all that decides the job's result: its inputs and settings."""

    def __init__(self, location: Location, identity: Mapping[str, Any]) -> None:
        self.location = location
        self._oldest = FORMAT_VERSION
        self._identity = dict(identity)

    @functools.cached_property
    def marker(self) -> Marker:
        marker = Marker(self.location / "sign", secrets.token_hex(16).encode())
        marker.file.write_bytes(marker.content)
        return marker

    def owner(self) -> tuple[dict[str, Any], float] | None:
        """The identity of the job that wrote them, and when, unless all of them are damaged."""
        entries = (entry for entry in self.location.entries() if entry.location.name == _COMMIT)
        stages = {entry: entry.location.parent.parent for entry in entries}
        for entry in sorted(stages, key=lambda entry: (stages[entry].name != _CLAIM, entry.size)):
            with suppress(Damaged):
                if stages[entry].parent == self.location:
                    return self._open(entry.location.parent)[1]["identity"], entry.modified
        return None

    def claim(self) -> None:
        """Bring them to today's format, and record whose they are."""
        claimed = self.load(_CLAIM) is not None
        # A stage names its job. Anything else, such as finished parts, can no longer be trusted.
        for child in () if claimed else self.location.list():
            commits = [file for file in child.list(recursive=True) if file.name == _COMMIT]
            for commit in commits:
                with suppress(Damaged):
                    self._open(commit.parent)
            if not commits:
                (child.delete_tree if child.is_folder() else child.delete)()
        if self._oldest < FORMAT_VERSION:
            self._migrate()
        if not claimed or self._oldest < FORMAT_VERSION:
            self.save(_CLAIM, Snapshot({}))

    def _migrate(self) -> None:
        stages = {child.name for child in self.location.list()} - {_CLAIM, "sign"}
        for stage in (outdated := migration.outdated(stages)):
            (self.location / stage).delete_tree()
        command = self._identity.get("command")
        migration.seal_parts(self.location / "parts")
        for stage, value in migration.unrecorded(command, self._oldest).items():
            if stages - set(outdated) and stage not in stages:
                self.save(stage, Snapshot({"json": json_array(value)}))
        for stage, start in migration.restarts(self.location, stages if self._oldest == 1 else ()):
            self.save(stage, Snapshot(start))

    def hold(self, stage: str) -> bool:
        return bool((self.location / stage).list())

    def restart_from(self, stage: str, value: Any) -> None:
        """Drop all other work, and only then give a stage of `once_json` another value."""
        for child in self.location.list():
            if child.name not in (_CLAIM, "sign", WINDOW, stage):
                child.delete_tree()
        self.save(stage, Snapshot({"json": json_array(value)}))

    def hold_work(self) -> bool:
        return any(child.name not in (_CLAIM, "sign") for child in self.location.list())

    def save(self, stage: str, snapshot: Snapshot[Any], table: ShardedTable | None = None) -> None:
        folder = self.location / stage / f"{len(snapshot.history):09d}"
        arrays = to_arrays(snapshot.parameters)
        header = {
            "format_version": FORMAT_VERSION,
            "arrays": sorted(arrays),
            "identity": self._identity,
            "history": [asdict(record) for record in snapshot.history],
            "stop": snapshot.stop,
            "parts": [] if table is None else table.save(StateFolder(folder, self.marker)),
        }
        write_arrays(folder / _COMMIT, {**arrays, _HEADER: json_array(header)})
        if snapshot.history:
            for old in (self.location / stage).list()[:-KEPT]:
                old.delete_tree()

    def load(self, stage: str, table: ShardedTable | None = None) -> Snapshot[Arrays] | None:
        """The newest whole checkpoint of a stage, with its rows' state put back into `table`."""
        files = (self.location / stage).list(recursive=True)
        for folder in sorted({file.parent for file in files}, key=str, reverse=True):
            if folder / _COMMIT in files:
                try:
                    return self._load(folder, table)
                except Damaged as damage:
                    warnings.warn(f"{damage}: is damaged; going back past it", stacklevel=1)
                    if table is not None:
                        table.clear()
            folder.delete_tree()
        return None

    def _open(self, folder: Location) -> tuple[Arrays, dict[str, Any]]:
        """A checkpoint's parameters and header."""
        arrays = read_arrays(folder / _COMMIT)
        if _HEADER not in arrays:
            raise Damaged(str(folder / _COMMIT))
        header = json_of(arrays.pop(_HEADER))
        if (version := header["format_version"]) > FORMAT_VERSION:
            raise InputError(
                "was written by a later re-dist",
                "upgrade to resume it",
                at=folder,
                kind="installation",
            )
        header["identity"].pop("the version of re-dist", None)  # which 0.1 recorded
        self._oldest = min(self._oldest, version)
        if version < FORMAT_VERSION:
            return migration.with_added_fields(arrays, version, folder.parent.name), header
        if sorted(arrays) != header["arrays"]:
            raise Damaged(str(folder / _COMMIT))
        return arrays, header

    def _load(self, folder: Location, table: ShardedTable | None) -> Snapshot[Arrays]:
        arrays, header = self._open(folder)
        if parts := [(start, stop) for start, stop in header["parts"]]:
            assert table is not None
            table.restore(StateFolder(folder, self.marker), parts)
        history = tuple(Record(**record) for record in header["history"])
        return Snapshot(arrays, history, header["stop"] and Stop(header["stop"]))
