"""Formats that cannot be read by range, so that a process loads the file when it needs it."""

from __future__ import annotations

import threading
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from re_dist.errors import InputError
from re_dist.io.formats.part import Part
from re_dist.io.rows import Faults, faults_within, matrix_shape, stored_type

if TYPE_CHECKING:
    import pyarrow as pa

_ONE_AT_A_TIME = threading.Lock()  # remote files are opened in threads, and these may be large


@dataclass(frozen=True)
class Content:
    values: np.ndarray
    faults: Faults = field(default_factory=dict)
    ids: pa.Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> Content:
        return Content(self.values[rows], faults_within(self.faults, rows.start, rows.stop))


class LoadedPart(Part):
    @abstractmethod
    def _load(self) -> Content: ...

    def _measure(self) -> None:
        with _ONE_AT_A_TIME:
            content = self._load()
        self.n, self.d = matrix_shape(content.values.shape, self.file.location)
        self.dtype = stored_type(content.values.dtype, self.file.location)
        self._keep({"content": content})

    def _content(self, kept: dict[Any, Any]) -> Content:
        if "content" not in kept:
            self.file.check()
            kept["content"] = self._load()
            if kept["content"].values.shape != (self.n, self.d):
                raise InputError("has changed since the job opened it", kind="changed")
        return kept["content"]

    def _scan(self, start: int, stop: int, kept: dict[Any, Any]) -> tuple[np.ndarray, Faults]:
        content = self._content(kept)[start:stop]
        content.values.flags.writeable = False
        return content.values, content.faults

    def _ids(self, start: int, stop: int, kept: dict[Any, Any]) -> pa.Array:
        ids = self._content(kept).ids
        assert ids is not None
        return ids[start:stop]
