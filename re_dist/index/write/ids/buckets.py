"""Finding equal ids among more than fit in memory, by way of buckets in temporary files."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.common.heartbeat import beat
from re_dist.io.scratch import scratch_folder

BUCKET_IDS = 1 << 20  # larger buckets take fewer files, and more memory
MOST_BUCKETS = 512
"""Each is an open file. Beyond so many, the buckets grow."""
EXAMPLES = 5


def bucket_size(count: int) -> int:
    return min(count, max(BUCKET_IDS, -(-count // MOST_BUCKETS)))


def find_duplicates(batches: Iterable[pa.Array], count: int) -> dict[str, Any]:
    """The ids that several of about `count` rows share."""
    repeated = extra = 0
    examples: list[Any] = []
    for bucket in _buckets((pa.table({"id": batch}) for batch in batches), count):
        values, times = pc.value_counts(bucket["id"]).flatten()
        shared = values.filter(pc.greater(times, 1))
        repeated, extra = repeated + len(shared), extra + len(bucket) - len(values)
        examples = sorted(examples + shared.sort()[:EXAMPLES].to_pylist())[:EXAMPLES]
    return {"ids": repeated, "extra_rows": extra, "examples": examples}


def find_gone(added: Iterable[pa.Array], held: Iterable[pa.Array], count: int) -> np.ndarray:
    """The places, ascending, of the `added` ids whose rows are no longer `held`.

    An edit takes out all rows that have an id. So an id that is held c times has its last c rows.
    """

    def tables() -> Iterator[pa.Table]:
        at = 0
        for batch in added:
            yield pa.table({"id": batch, "place": np.arange(at, at := at + len(batch))})
        for batch in held:
            yield pa.table({"id": batch, "place": np.full(len(batch), -1)})

    gone = [np.empty(0, np.int64)]
    for bucket in _buckets(tables(), count):
        ids = bucket["id"].combine_chunks().dictionary_encode().indices.to_numpy()
        places = bucket["place"].to_numpy()
        kept = np.sort(ids[places < 0])
        order = np.lexsort((-places, ids))
        order = order[places[order] >= 0]
        ids, places = ids[order], places[order]
        later = np.arange(len(ids)) - np.searchsorted(ids, ids)
        gone.append(
            places[later >= np.searchsorted(kept, ids, "right") - np.searchsorted(kept, ids)]
        )
    return np.sort(np.concatenate(gone))


def _buckets(tables: Iterable[pa.Table], count: int) -> Iterator[pa.Table]:
    """All the rows, such that those with one `id` come together."""
    buckets = -(-count // bucket_size(count)) if count else 1
    if buckets == 1:
        if tables := list(tables):
            yield pa.concat_tables(tables)
        return
    with scratch_folder() as folder:
        writers: dict[int, Any] = {}
        with ExitStack() as files:
            for table in tables:
                keys = _hashes(table["id"]) % np.uint64(buckets)
                order = np.argsort(keys)
                found, starts = np.unique(keys[order], return_index=True)
                for key, picks in zip(found.tolist(), np.split(order, starts)[1:], strict=True):
                    if key not in writers:
                        sink = files.enter_context(pa.OSFile(f"{folder}/{key}", "wb"))
                        writers[key] = files.enter_context(pa.ipc.new_stream(sink, table.schema))
                    writers[key].write_table(table.take(picks))
                beat()
        for key in writers:
            with pa.OSFile(f"{folder}/{key}") as file:
                yield pa.ipc.open_stream(file).read_all()
            beat()


def _hashes(ids: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_integer(ids.type):
        return ids.to_numpy().view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
    return np.fromiter(map(zlib.crc32, ids.cast(pa.binary()).to_pylist()), np.uint64, len(ids))
