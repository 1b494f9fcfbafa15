"""The vectors that go into an index: opening and checking them, and finding them again."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from re_dist.core.arrays import Arrays
from re_dist.engine.job import Job
from re_dist.engine.parts import pieces
from re_dist.engine.session import valid_rows
from re_dist.io.inputs import is_stored, open_rows
from re_dist.io.rows import Faults, Rows
from re_dist.io.storage import Location
from re_dist.io.views import View
from re_dist.vectors.metric import on_metric

LARGEST_VALUE = 1e16
"""Sums of the squares of larger values could overflow FAISS's float32."""


@dataclass(frozen=True)
class Source:
    """`data` is whatever `open_rows` takes, and the rest is how to read it."""

    data: Any
    column: str | None = None
    id_column: str | None = None
    header: bool | None = None
    decimal: str | None = None
    skip_invalid: bool = False

    def open(self, *, need_ids: bool = True) -> Rows:
        return open_rows(
            self.data,
            column=self.column,
            id_column=self.id_column,
            need_ids=need_ids,
            header=self.header,
            decimal=self.decimal,
        )

    def options(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "data"}

    def paths(self) -> list[str] | None:
        """Absolute and without credentials; None for data in memory."""
        if not is_stored(self.data):
            return None
        names = self.data if isinstance(self.data, list | tuple) else [self.data]
        return [str(Location.parse(name)) for name in names]


class SearchableRows(View):
    """The same rows, of which any that is too large for FAISS is invalid."""

    def __init__(self, source: Rows) -> None:
        super().__init__(source, source.d, source.dtype)

    def scan(self, start: int, stop: int) -> tuple[np.ndarray, Faults]:
        block, faults = self._source.scan(start, stop)
        if self.dtype.itemsize < 4 or max(block.max(), -block.min()) <= LARGEST_VALUE:
            return block, faults
        large = (np.isfinite(block) & (np.abs(block) > LARGEST_VALUE)).any(axis=1)
        cause = f"holds a value beyond {LARGEST_VALUE:g}, too large for FAISS's float32 distances"
        return block, dict.fromkeys(np.flatnonzero(large).tolist(), cause) | faults

    def describe(self) -> dict[str, Any]:
        return self._source.describe()


def checked(job: Job, rows: Rows, metric: str, stage: str, *, skip_invalid: bool) -> Rows:
    """The rows to use, after one pass, so that a bad row stops the job before it trains."""
    if skip_invalid:
        return valid_rows(job, SearchableRows(rows), metric, stage)

    def check() -> Arrays:
        for _ in job.map(_check, on_metric(SearchableRows(rows), metric), pieces(rows)):
            pass
        return {}

    with job.timing("reading"):
        job.once(stage, check)
    return rows


def digest(record: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:16]


def _check(rows: Rows, start: int, stop: int) -> None:
    rows.read(start, stop)
