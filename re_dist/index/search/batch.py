"""The job that searches a file of queries on the workers, and writes Parquet."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from re_dist.common.heartbeat import beat
from re_dist.common.threads import each, spans
from re_dist.engine.job import Job
from re_dist.engine.parquet_parts import Note, write_parts
from re_dist.engine.parts import PARTS, pieces
from re_dist.engine.session import Report, Session, valid_rows
from re_dist.engine.shard import READ_BYTES
from re_dist.engine.sizing import process_memory
from re_dist.errors import Arg, BadSetting, InputError, JobError
from re_dist.index.folder.ids import ID_MAP, STRINGS
from re_dist.index.folder.stored import Mapper, numbering_of
from re_dist.index.inputs.searchable import SearchableRows
from re_dist.index.inputs.sources import digest
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.search.names import CACHED_BYTES, PIECE, Names, longest
from re_dist.index.search.nearest import joined
from re_dist.index.search.queries import read_queries
from re_dist.index.search.request import Request
from re_dist.index.search.searcher import SCORES, Searcher
from re_dist.io.arrays import digest_of_ids
from re_dist.io.output import OutputFolder
from re_dist.io.published import Published, read_published
from re_dist.io.rows import Rows
from re_dist.io.storage import Inaccessible, Location
from re_dist.vectors.search import one_thread

BLOCK_QUERIES = 256
"""Searched by one thread. FAISS rounds differently in other batches, so the size is fixed."""
LEAST_BLOCKS = 4
PART_RESULTS = 1 << 21
"""A part has enough queries to be worth a file, and at most this many results."""
PART_TEXT_BYTES = 16 << 20
"""The most that the string ids of a part's results come to, unless one query's are more."""
RESULT_BYTES = 200  # on a worker, beside its strings, with the copies on their way
COPIES = 4  # of a string, on its way into a file


def search_to_folder(session: Session, request: Request) -> Report:
    built, queries = request.report, request.queries
    if request.folder.is_same(Location.parse(session.output)):
        raise BadSetting(
            "holds the index", "write the results to another folder", at=request.folder
        )

    def work(job: Job, folder: OutputFolder) -> Report:
        used = queries
        if request.skip_invalid:
            used = valid_rows(job, SearchableRows(queries), built["metric"])
        k = request.k
        text = job.once_json("id-bytes", partial(_id_bytes, job, used, request))
        most = min(PART_RESULTS, PART_TEXT_BYTES // max(text, 1))
        results = job.once_json("part-results", lambda: most)
        blocks = max(used.n // BLOCK_QUERIES // PARTS, LEAST_BLOCKS)
        size = min(blocks * BLOCK_QUERIES, max(1, results // k))
        reserve = (RESULT_BYTES + COPIES * text) * size * k + 2 * (text * PIECE + READ_BYTES)
        spare = job.pool.memory - process_memory(used.d, job.pool.threads) - reserve
        cached = min(spare // 2, CACHED_BYTES)
        search = SearchPart(request.folder, digest(built), k, request.asked, request.ids, cached)
        words = {"stage": "searching", "done": "searched"}
        notes = write_parts(job, folder, used, spans(used.n, size), search, reserve, **words)
        return {
            "index": {key: built[key] for key in ("factory", "metric", "rows", "dimension")},
            "input": used.describe(),
            "score": SCORES[built["metric"]][0],
            "missing": sum(note["missing"] for note in notes),
        }

    nprobe = request.asked.nprobe or None
    settings: dict[str, Any] = {
        "k": request.k,
        "nprobe": nprobe,
        "skip_invalid": request.skip_invalid,
    }
    if request.asked.k_factor:  # left out otherwise, so that a job of 0.2 is still the same job
        settings["k_factor"] = request.asked.k_factor
    inputs = {
        "index": digest(built),
        "queries": queries.fingerprint(),
        "ids": None if request.ids is None else digest_of_ids(request.ids),
    }
    return session.run("search", settings, inputs, work, [queries])


def _id_bytes(job: Job, rows: Rows, request: Request) -> int:
    """The most bytes of a result's two string ids."""
    text = 0
    if request.report["ids"] == STRINGS:
        (text,) = job.each([partial(_longest_name, request.folder)], 0)
    if rows.ids(0, min(rows.n, 1)).type != pa.int64():
        text += max(job.map(_longest_id, rows, pieces(rows)), default=0)
    return text


def _longest_name(folder: Location) -> int:
    def read(found: Published) -> int:
        with Mapper() as mapper:
            names = Names(mapper.id_map(found), numbering_of(found.report).held, folder / ID_MAP)
        names.room = 0
        return names.longest()

    with _on_a_worker(folder):
        return read_published(folder, read)


@contextmanager
def _on_a_worker(folder: Location) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if folder.exists():
            raise
        raise Inaccessible(
            error + "; a worker cannot read the index, so put it on S3, GCS or a disk that all "
            "nodes share"
        ) from None


def _longest_id(rows: Rows, start: int, stop: int) -> int:
    return longest(rows.ids(start, stop))


@dataclass(frozen=True)
class SearchPart:
    """The results of a range of queries. A worker keeps this object, and its open index.

    It also keeps up to `cached` bytes of decoded ids.
    """

    folder: Location
    version: str
    k: int
    asked: SearchSettings
    ids: pa.Array | None
    cached: int

    def __call__(self, rows: Rows, start: int, stop: int) -> tuple[dict[str, pa.Array], Note]:
        searcher, found = self._searcher, []
        for piece in pieces(rows, start, stop):
            queries = read_queries(rows, piece.start, piece.stop, searcher.stored.report["metric"])
            found += each(self._block, [queries[s] for s in spans(len(queries), BLOCK_QUERIES)])
        scores, numbers = joined(found, self.k)
        columns = searcher.as_columns(rows.ids(start, stop), scores, numbers)
        return columns, {"missing": columns["id"].null_count}

    def _block(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beat()
        with one_thread():
            return self._searcher.prepared(self.asked).nearest(queries, self.k)

    @cached_property
    def _searcher(self) -> Searcher:
        with _on_a_worker(self.folder):
            searcher = Searcher.open(self.folder)
        if digest(searcher.stored.report) != self.version:
            raise JobError(
                "has changed during the search",
                "search it again, with " + Arg("overwrite", True),
                at=self.folder,
                kind="changed",
            )
        if searcher.names:
            searcher.names.room = self.cached
        return searcher.limited(self.ids)
