"""A Lance table, at the version that is current when it is opened."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from re_dist.errors import import_extra
from re_dist.io.formats.batches import BatchedPart
from re_dist.io.formats.part import Selection
from re_dist.io.storage import Entry, Location, Missing
from re_dist.io.storage.uris import endpoint_of, is_anonymous, redact

_GROUP_ROWS = 1 << 14  # Lance can start at any row; fewer skip less, and open the table more often
_BUFFER_BYTES = 64 << 20  # read ahead; more hide a store's latency, and take more memory


class LancePart(BatchedPart):
    """`file` is the table's folder. Its later versions do not change the rows of a job."""

    _number: int | None = None

    def __init__(self, file: Entry, selection: Selection) -> None:
        super().__init__(file)
        with self._table() as table:
            self._number, schema = table.version, table.schema
            whole, rest = divmod(table.count_rows(), _GROUP_ROWS)
            files = [data.path for part in table.get_fragments() for data in part.data_files()]
        self.version = (
            f"version {self._number}, {hashlib.sha256(ascii(files).encode()).hexdigest()[:16]}"
        )
        self._prepare(schema, [_GROUP_ROWS] * whole + [rest], selection)

    def check(self) -> None:
        self._reading(lambda kept: self._require_folder())

    def _require_folder(self) -> None:
        if not (self.file.location / "_versions").is_folder():
            raise Missing("no such table")

    @contextmanager
    def _table(self) -> Iterator[Any]:
        lance, where = import_extra("lance", "lance"), self.file.location
        self._require_folder()
        try:
            yield lance.dataset(str(where), version=self._number, storage_options=_options(where))
        except BaseException as error:  # a panic in Rust is no Exception
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            raise ValueError(redact(str(error), where.login)) from None

    def _batches(self, group: int, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        with self._table() as table:
            for batch in table.to_batches(
                columns={name: f"`{name}`" for name in names},
                offset=group * _GROUP_ROWS or None,
                batch_size=rows,
                batch_readahead=1,
                io_buffer_size=_BUFFER_BYTES,
                scan_in_order=True,
            ):
                batch.validate(full=True)
                yield batch


def _options(where: Location) -> dict[str, str] | None:
    """Lance has its own client for object stores, which must reach the same one as ours."""
    if where.is_local:
        return None
    options, endpoint = {}, endpoint_of(where.options)
    if endpoint:
        options = {"aws_endpoint" if where.scheme == "s3" else "google_base_url": endpoint}
        options["allow_http"] = "true"
    if where.scheme == "s3" and (endpoint or "region" in dict(where.options)):
        options["aws_region"] = dict(where.options).get("region", "us-east-1")
    if where.login:
        options["aws_access_key_id"], options["aws_secret_access_key"] = where.login
    if is_anonymous(where.options):
        options["skip_signature"] = "true"
    return options
