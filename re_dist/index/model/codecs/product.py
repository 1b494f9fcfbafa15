"""`PQm`: a codeword for each of m subspaces, in a byte or, for fast scan, in four bits."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import faiss
import numpy as np

from re_dist.common.threads import each, spans
from re_dist.index.model.codecs.codebooks import CodebookCodec
from re_dist.index.model.codecs.protocol import Block, CodeTraining, SearchWork, TrainedCodec
from re_dist.index.model.codecs.weighting.choice import choose_weighting
from re_dist.index.model.codecs.weighting.search import WeightedSearch, Weighting
from re_dist.index.model.part import NUMBER
from re_dist.index.model.queries import QuerySample
from re_dist.quantisers.opq.quantiser import MAX_ROTATED_DIMENSION, OPQQuantiser
from re_dist.vectors.search import Codebooks
from re_dist.vectors.simd.lanes import padded
from re_dist.vectors.tables import decoded

LENGTHS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
"""Of a subspace, in the automatic choice. Each is a third to a half more than the last."""
LEAST_SUBSPACES = 8
"""With fewer, the ids outweigh the codes."""
KEPT_SHARES = (1, 3 / 4, 1 / 2, 3 / 8, 1 / 4, 3 / 16, 1 / 8)
"""Of the dimensions, that the automatic choice may keep for fast scan."""
MOST_SCANNED = 4096  # dimensions for which it considers fast scan; more take long to rotate
MOST_SCANNED_SUBSPACES = 512  # more are scanned hardly faster than scalar codes
SKETCH_STEPS, SKETCH_ROWS = 5, 32
"""A sketch takes so many of Lloyd's steps, on so many rows a codeword."""


@dataclass(frozen=True)
class Product(CodebookCodec):
    """`codebooks`: (m, K, d′/m)."""

    USAGE = "PQm; OPQm,PQm; IVFn,PQm; OPQm,IVFn,PQm (also with PQmx4fs or, in an IVF, PQmx4fsr)"

    @classmethod
    def parse(cls, text: str) -> Self | None:
        found = re.fullmatch(rf"PQ({NUMBER})(?:x4(fsr?)|(?:x8)?(?:np)?)", text)
        return cls(int(found[1]), 4 if found[2] else 8, found[2] or "") if found else None

    @classmethod
    def choices(cls, d: int, training_rows: int, metric: str) -> list[str]:
        """Under l2, fast scan makes a table for each list if it encodes residuals."""
        if training_rows < 256 or d + max(LENGTHS) > MAX_ROTATED_DIMENSION:
            return []
        shapes = [(-(-d // size), size) for size in LENGTHS if d >= size * LEAST_SUBSPACES]
        texts = [f"OPQ{m}{f'_{m * size}' * (m * size != d)},{{}},PQ{m}" for m, size in shapes]
        widths = {int(d * share) // 8 * 8 for share in KEPT_SHARES} if d <= MOST_SCANNED else set()
        for width, size, scan in product(sorted(widths), (1, 2, 4), ("fs", "fsr")):
            m, dims = width // size, f"{width}" * (width < d)
            if LEAST_SUBSPACES <= m <= MOST_SCANNED_SUBSPACES and (scan == "fsr" or metric == "l2"):
                front = f"RR{dims}" if size == 1 else f"OPQ{m}_{dims}".rstrip("_")
                texts.append(f"{front},{{}},PQ{m}x4{scan}")
        return texts

    def __str__(self) -> str:
        return f"PQ{self.m}x4{self.scan}" if self.scan else f"PQ{self.m}"

    @property
    def subspaces(self) -> int:
        return self.m

    @property
    def scanned_codebooks(self) -> int:
        return self.m

    def code_size(self, d: int) -> int:
        return -(-self.m * self.bits // 8)

    def search_work(self, d: int, metric: str) -> SearchWork:
        m, remakes = self.m, self.by_residual and metric == "l2"
        if self.scan:  # the tables of a long code outgrow the nearest cache
            return SearchWork(70 * m, (67 if remakes else 1.5) * m, 0.75 + (m / 200) ** 2)
        return SearchWork(20 * d, 100 * m * remakes, 2 + 0.45 * m)

    def table_bytes(self) -> int:
        return 4 * self.m * self.codewords

    def fault(self, d: int, dims: int, metric: str) -> str | None:
        if max(d, dims) > MAX_ROTATED_DIMENSION:
            return f"PQ takes up to {MAX_ROTATED_DIMENSION:,} dimensions"
        if dims % self.m:
            return (
                f"{self.m} subspaces do not divide {dims} dimensions; choose an m that "
                f"does, or begin the factory with OPQ{self.m}_{padded(dims, self.m)}"
            )
        return None

    def train(self, training: CodeTraining) -> TrainedCodec:
        rotates, what = training.rotates, f"{self.m} codebooks on {training.seen}"
        training.job.say(f"training {'the rotation and ' * rotates}{what}")
        model = training.fit(
            OPQQuantiser, m=self.m, bits=self.bits, rotate=rotates, dims=training.dims
        )
        codec = replace(self, codebooks=model.codebooks.astype(np.float32))
        return TrainedCodec(codec, model.rotation if rotates else None)

    def sketched(self, targets: np.ndarray) -> Self:
        rows, size = targets[: max(1024, SKETCH_ROWS * self.codewords)], self.codewords
        length = rows.shape[1] // self.m
        first = rows[np.arange(size) % len(rows)].reshape(size, self.m, length)
        codebooks = np.ascontiguousarray(first.swapaxes(0, 1), np.float32)
        for _ in range(SKETCH_STEPS):
            codewords = Codebooks(codebooks).nearest(rows) + size * np.arange(self.m)
            cells = (length * codewords[..., None] + np.arange(length)).ravel()
            sums, counts = (np.bincount(cells, by, codebooks.size) for by in (rows.ravel(), None))
            means = np.where(counts > 0, sums / np.maximum(counts, 1), codebooks.ravel())
            codebooks = means.reshape(codebooks.shape).astype(np.float32)
        return replace(self, codebooks=codebooks)

    def for_search(self, held: QuerySample, block: Block) -> tuple[Self, dict[str, Any]]:
        points, targets, nearest = block.points, block.targets, self._nearest(block)

        def errors(weighting: Weighting | None) -> np.ndarray:
            if weighting is None:
                return targets - decoded(self.codebooks, nearest)
            search, cuts = WeightedSearch(self.codebooks, weighting), spans(len(points), 1024)
            codes = each(lambda at: search(points[at], targets[at], nearest[at]), cuts)
            return targets - decoded(self.codebooks, np.concatenate(codes))

        weighting, report = choose_weighting(held, targets, errors)
        return replace(self, weighting=weighting), report

    def encode(self, block: Block) -> np.ndarray:
        codes = self._nearest(block)
        if self._weighted:
            codes = self._weighted(block.points, block.targets, codes)
        if not self.scan:
            return codes
        codes = np.pad(codes, ((0, 0), (0, self.m % 2)))
        return codes[:, ::2] | codes[:, 1::2] << 4

    def nearest_values(self, block: Block) -> np.ndarray:
        return decoded(self.codebooks, self._nearest(block))

    def to_faiss(self, d: int, metric: int, quantiser: Any) -> Any:
        core: Any
        if quantiser is None:
            listless = faiss.IndexPQFastScan if self.scan else faiss.IndexPQ
            core = listless(d, self.m, self.bits, metric)
        else:
            kind = faiss.IndexIVFPQFastScan if self.scan else faiss.IndexIVFPQ
            core = kind(quantiser, d, quantiser.ntotal, self.m, self.bits, metric)
        faiss.copy_array_to_vector(self.unscaled_codebooks.reshape(-1), core.pq.centroids)
        return core

    def from_faiss(self, core: Any) -> Self:
        values = faiss.vector_to_array(core.pq.centroids)
        return replace(self, codebooks=values.reshape(self.m, self.codewords, -1))

    def _nearest(self, block: Block) -> np.ndarray:
        return self._search.nearest(block.targets).astype(np.uint8, order="C")

    @cached_property
    def _weighted(self) -> WeightedSearch | None:
        return WeightedSearch(self.codebooks, self.weighting) if self.weighting else None

    @cached_property
    def _search(self) -> Codebooks:
        return Codebooks(self.codebooks)
