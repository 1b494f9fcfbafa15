"""The job that searches a file of queries on the workers, and writes Parquet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from re_dist.core.heartbeat import beat
from re_dist.core.threads import each, spans
from re_dist.engine.job import Job
from re_dist.engine.parquet_parts import Note, write_parts
from re_dist.engine.parts import PARTS, pieces
from re_dist.engine.session import Report, Session, valid_rows
from re_dist.engine.shard import READ_BYTES
from re_dist.errors import InputError, JobError
from re_dist.index.searchable import SearchableRows
from re_dist.index.searching.nearest import joined
from re_dist.index.searching.queries import read_queries
from re_dist.index.searching.request import Request
from re_dist.index.searching.searcher import SCORES, Searcher
from re_dist.index.sources import digest
from re_dist.io.ids import digest_of_ids
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.storage import Inaccessible, Location
from re_dist.vectors.search import one_thread

BLOCK_QUERIES = 256
"""Searched by one thread. FAISS rounds differently in other batches, so the size is fixed."""
LEAST_BLOCKS = 4
PART_RESULTS = 1 << 21
"""A part has enough queries to be worth a file, and at most this many results."""
RESULT_BYTES = 200  # on a worker, with two ids of ordinary length and the copies on their way


def search_to_folder(session: Session, request: Request) -> Report:
    built, queries = request.report, request.queries
    if Location.parse(session.output).path == request.folder.path:
        raise InputError(f"{request.folder}: holds the index; write the results to another folder")

    def work(job: Job, folder: OutputFolder) -> Report:
        used = queries
        if request.skip_invalid:
            used = valid_rows(job, SearchableRows(queries), built["metric"])
        blocks = max(used.n // BLOCK_QUERIES // PARTS, LEAST_BLOCKS)
        size = min(blocks * BLOCK_QUERIES, max(1, PART_RESULTS // request.k))
        reserve = RESULT_BYTES * size * request.k + 2 * READ_BYTES
        search = SearchPart(request.folder, digest(built), request.k, request.nprobe, request.ids)
        words = {"stage": "searching", "done": "searched"}
        notes = write_parts(job, folder, used, spans(used.n, size), search, reserve, **words)
        return {
            "index": {key: built[key] for key in ("factory", "metric", "rows", "dimension")},
            "input": used.describe(),
            "score": SCORES[built["metric"]][0],
            "missing": sum(note["missing"] for note in notes),
        }

    settings = {"k": request.k, "nprobe": request.nprobe, "skip_invalid": request.skip_invalid}
    inputs = {
        "index": digest(built),
        "queries": queries.fingerprint(),
        "ids": None if request.ids is None else digest_of_ids(request.ids),
    }
    return session.run("search", settings, inputs, work)


@dataclass(frozen=True)
class SearchPart:
    """The results of a range of queries. A worker keeps this object, and its open index."""

    folder: Location
    version: str
    k: int
    nprobe: int | None
    ids: pa.Array | None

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
            return self._searcher.nearest(queries, self.k, self.nprobe)

    @cached_property
    def _searcher(self) -> Searcher:
        try:
            searcher = Searcher.open(self.folder)
        except InputError as error:
            if self.folder.exists():
                raise
            raise Inaccessible(
                f"{error}; a worker cannot read the index, so put it on S3, GCS or a disk that "
                "all nodes share"
            ) from None
        if digest(searcher.stored.report) != self.version:
            raise JobError(
                f"{self.folder}: has changed during the search; search it again, with --overwrite"
            )
        return searcher.limited(self.ids)
