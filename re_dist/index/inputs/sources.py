"""The vectors that go into an index: opening and checking them, and finding them again."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self
from urllib.parse import urlencode

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.engine.job import Job
from re_dist.engine.parts import pieces
from re_dist.engine.session import valid_rows
from re_dist.engine.shard import row_bytes
from re_dist.errors import Arg, BadSetting, InputError
from re_dist.index.inputs.searchable import SearchableRows
from re_dist.io.arrays import ArrayRows
from re_dist.io.columns import columns_as_built, unused_id_column
from re_dist.io.formats.names import listed
from re_dist.io.formats.part import Selection
from re_dist.io.ids import is_named, with_ids
from re_dist.io.inputs import is_stored, open_rows
from re_dist.io.migration import as_stored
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

    With `ids`, a list or its file, `id_column` is a column of that file. `row_numbers` asks for
    those as the ids, whatever columns the data has.
    """

    data: Any
    column: str | None = None
    id_column: str | None = None
    header: bool | None = None
    decimal: str | None = None
    skip_invalid: bool = False
    ids: Any = None
    row_numbers: bool = False

    @classmethod
    def recorded(cls, record: Mapping[str, Any], data: Any = None) -> Self:
        """The source of which `record_of` made this record, or other `data` to be read alike."""

        def named(path: Any) -> Any:
            server = record.get("servers", {}).get(path)
            return f"{path}?{server}" if server else path

        options = record["options"] | {"ids": named(record["options"].get("ids"))}
        return cls(list(map(named, record["paths"])) if data is None else data, **options)

    @property
    def has_ids(self) -> bool:
        return self.id_column is not None or self.ids is not None

    def as_built(self, report: Mapping[str, Any]) -> Self:
        """With its columns in the order of those that an index or a model was built on."""
        text: dict[str, Any] = {"header": self.header, "decimal": self.decimal}
        column = columns_as_built(report, self.data, self.column, self.id_column, **text)
        return replace(self, column=column)

    def open(self, *, need_ids: bool = True, settled: bool = False) -> Rows:
        rows = open_rows(
            self.data,
            column=self.column,
            id_column=self.id_column,
            need_ids=need_ids and self.ids is None,
            header=self.header,
            decimal=self.decimal,
            settled=settled,
        )
        if self.ids is None or not need_ids:
            return rows
        if self.ids is True:
            raise InputError("the rows' ids were given from memory, and cannot be read again")
        return with_ids(rows, self.ids, column=self.id_column)

    def require_ids_chosen(self, rows: Rows) -> None:
        """Row numbers would pass for the ids in a column of whole numbers that was left out."""
        if self.row_numbers and self.has_ids:
            raise BadSetting(
                Arg("row_numbers", True)
                + " cannot be combined with "
                + Arg("id_column")
                + " or "
                + Arg("ids")
            )
        if self.row_numbers or self.has_ids:
            return
        selection = Selection(self.column, None, True, self.header, self.decimal)
        if name := unused_id_column(self.data, rows, selection):
            raise InputError(
                f"the input's column {listed([name])} looks like ids, and row numbers could be "
                "taken for them",
                "pass " + Arg("id_column", name) + " to use it, or " + Arg("row_numbers", True),
            )

    def options(self) -> dict[str, Any]:
        """As JSON, in which `ids` is a path, or True for a list in memory."""
        names = ("column", "id_column", "header", "decimal", "skip_invalid")
        options = {name: getattr(self, name) for name in names}
        if self.ids is not None:
            options["ids"] = str(Location.parse(self.ids)) if is_named(self.ids) else True
        return options

    def paths(self) -> list[str] | None:
        """Absolute and without credentials; None for data in memory."""
        return [str(Location.parse(name)) for name in self._names()] or None

    def servers(self) -> dict[str, str]:
        """By path, the query of each URL that says where its store is. It holds no secret."""
        found = {}
        for name in (*self._names(), *[self.ids] * is_named(self.ids)):
            place = Location.parse(name)
            # The others come from the environment, which may differ on another machine.
            typed = [pair for pair in place.options if re.search(f"{pair[0]}[=@]", str(name))]
            if public := {key: re.sub(r"(?<=//).*@|^[^/]*@|\?.*", "", text) for key, text in typed}:
                found[str(place)] = urlencode(public)
        return found

    def _names(self) -> Sequence[Any]:
        if not is_stored(self.data):
            return []
        return self.data if isinstance(self.data, list | tuple) else [self.data]


def checked(job: Job, rows: Rows, metric: str, stage: str, *, skip_invalid: bool) -> Rows:
    """The rows to use. Where a pass is cheap, a bad row stops the job before it trains."""
    if skip_invalid and rows.n:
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


def no_rows(d: int) -> Rows:
    return ArrayRows(np.empty((0, d), np.float32), 0)


def require_dimension(rows: Rows, d: int, other: str) -> None:
    if rows.d != d:
        raise InputError(f"has {rows.d} dimensions, and {other} {d}", at=rows.locate(0))


def record_of(
    source: Source, fingerprint: Mapping[str, Any], used: Rows, kind: str
) -> dict[str, Any]:
    """What `evaluate` needs to read these rows again. `kind` is that of their ids."""
    return {
        "paths": source.paths(),
        **({"servers": servers} if (servers := source.servers()) else {}),
        "options": source.options(),
        "digest": digest(fingerprint),
        "stamps": digest(used.stamps()),
        "ids": kind,
        "input": used.describe(),
    }


def open_recorded(record: Mapping[str, Any]) -> Rows:
    """The very rows of which `record_of` made this record, which must have `paths`."""
    source, read = Source.recorded(record), record["input"]
    # What was detected then is named now, as the rules for detecting it may have changed.
    listed_all = len(read["files"]) == read["file_count"] and "servers" not in record
    header = bool(read["column"]) if source.header is None else source.header
    named = replace(source, column=source.column or read["column"], header=header)
    with suppress(InputError):
        rows = replace(named, data=read["files"] if listed_all else source.data).open(settled=True)
        if _is_recorded(rows, record):
            return rows
    rows = source.open(settled=True)
    if not _is_recorded(rows, record):
        raise InputError(
            "has changed since it was indexed",
            at=Location.parse(record["paths"][0]),
            kind="changed",
        )
    return rows


def _is_recorded(rows: Rows, record: Mapping[str, Any]) -> bool:
    stamps = digest(rows.stamps())
    return digest(rows.fingerprint()) == record["digest"] and record.get("stamps", stamps) == stamps


def digest(record: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(as_stored(record), sort_keys=True).encode()).hexdigest()[:16]


def _check(rows: Rows, start: int, stop: int) -> None:
    rows.read(start, stop)
