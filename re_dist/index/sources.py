"""The vectors that go into an index: opening and checking them, and finding them again."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from re_dist.core.arrays import Arrays
from re_dist.engine.job import Job
from re_dist.engine.parts import pieces
from re_dist.engine.session import valid_rows
from re_dist.engine.shard import row_bytes
from re_dist.errors import InputError
from re_dist.index.columns import columns_as_built
from re_dist.index.searchable import SearchableRows
from re_dist.io.ids import is_named, with_ids
from re_dist.io.inputs import is_stored, open_rows
from re_dist.io.rows import Rows
from re_dist.io.storage import Location
from re_dist.vectors.metric import on_metric

CHECKED_BYTES = 256 << 20
"""Rows that are slow to read get no pass of their own beyond this, and are checked in use.

More would stop sooner at a rare bad row, and fetch a large input twice.
"""


@dataclass(frozen=True)
class Source:
    """`data` is whatever `open_rows` takes, and the rest is how to read it.

    With `ids`, a list or its file, `id_column` is a column of that file.
    """

    data: Any
    column: str | None = None
    id_column: str | None = None
    header: bool | None = None
    decimal: str | None = None
    skip_invalid: bool = False
    ids: Any = None

    @property
    def has_ids(self) -> bool:
        return self.id_column is not None or self.ids is not None

    def as_built(self, report: Mapping[str, Any]) -> Self:
        """With its columns in the order of those that an index or a model was built on."""
        text: dict[str, Any] = {"header": self.header, "decimal": self.decimal}
        column = columns_as_built(report, self.data, self.column, self.id_column, **text)
        return replace(self, column=column)

    def open(self, *, need_ids: bool = True) -> Rows:
        rows = open_rows(
            self.data,
            column=self.column,
            id_column=self.id_column,
            need_ids=need_ids and self.ids is None,
            header=self.header,
            decimal=self.decimal,
        )
        if self.ids is None or not need_ids:
            return rows
        if self.ids is True:
            raise InputError("the rows' ids were given from memory, and cannot be read again")
        return with_ids(rows, self.ids, column=self.id_column)

    def options(self) -> dict[str, Any]:
        """As JSON, in which `ids` is a path, or True for a list in memory."""
        options = {name: value for name, value in vars(self).items() if name not in ("data", "ids")}
        if self.ids is not None:
            options["ids"] = str(Location.parse(self.ids)) if is_named(self.ids) else True
        return options

    def paths(self) -> list[str] | None:
        """Absolute and without credentials; None for data in memory."""
        if not is_stored(self.data):
            return None
        names = self.data if isinstance(self.data, list | tuple) else [self.data]
        return [str(Location.parse(name)) for name in names]


def checked(job: Job, rows: Rows, metric: str, stage: str, *, skip_invalid: bool) -> Rows:
    """The rows to use. Where a pass is cheap, a bad row stops the job before it trains."""
    if skip_invalid:
        return valid_rows(job, SearchableRows(rows), metric, stage)
    if not rows.reads_quickly and rows.n * row_bytes(rows) > CHECKED_BYTES:
        return SearchableRows(rows)

    def check() -> Arrays:
        for _ in job.map(_check, on_metric(SearchableRows(rows), metric), pieces(rows)):
            pass
        return {}

    with job.timing("reading"):
        job.once(stage, check)
    return rows


def require_dimension(rows: Rows, d: int, other: str) -> None:
    if rows.d != d:
        raise InputError(f"{rows.locate(0)}: has {rows.d} dimensions, and {other} {d}")


def record_of(
    source: Source, fingerprint: Mapping[str, Any], used: Rows, kind: str
) -> dict[str, Any]:
    """What `evaluate` needs to read these rows again. `kind` is that of their ids."""
    return {
        "paths": source.paths(),
        "options": source.options(),
        "digest": digest(fingerprint),
        "ids": kind,
        "input": used.describe(),
    }


def digest(record: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:16]


def _check(rows: Rows, start: int, stop: int) -> None:
    rows.read(start, stop)
