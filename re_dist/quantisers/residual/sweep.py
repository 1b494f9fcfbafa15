"""What a chunk of rows adds to one additive step."""

import functools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from re_dist.common.threads import fold, spans
from re_dist.core.schedule import Step
from re_dist.core.sharded import Chunk
from re_dist.quantisers.residual import kernels
from re_dist.quantisers.residual.encoder import Effort, Encoder, by_faiss
from re_dist.vectors.expansion import DEPTH, History
from re_dist.vectors.normalisation import Normalisation
from re_dist.vectors.simd.lanes import LANES, aligned, padded
from re_dist.vectors.sums import COUNT_UNIT, Summable, Units
from re_dist.vectors.tables import pad_columns

BATCH_ROWS = 1024
"""It divides a block. Fewer even out the threads' loads, and read the tables more often."""


@dataclass(frozen=True)
class Statistics(Summable):
    """`kernels.Totals`, with a first axis for the parts."""

    mass: np.ndarray
    pairs: np.ndarray
    gaps: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True)
class Sweep:
    """Rotate, expand, encode and accumulate. `codebooks`: (S, B, K, length).

    Codes are remembered if there is a `history`, and a row's last one competes if it `resumes`.
    """

    normalisation: Normalisation
    step: Step
    units: Units
    rotation: np.ndarray | None
    codebooks: np.ndarray
    shares: np.ndarray
    history: History | None
    stores_residuals: bool
    effort: Effort
    resumes: bool
    exact_search: bool

    def __call__(self, chunk: Chunk) -> Statistics:
        (splits, count, _, length), n = self.codebooks.shape, len(chunk.rows)
        encoder = None if self.exact_search else Encoder(self.codebooks, self.shares)
        codebooks = pad_columns(self.codebooks, "f")
        known = self.history or History.first(codebooks)
        past = codebooks if self.stores_residuals else pad_columns(known.averages, "f")
        history, stored = np.empty((n, 0, splits, count), np.uint8), np.empty((n, splits, 0), "f")
        if self.history is not None:
            history = chunk.state("codes", (DEPTH, splits, count), np.uint8)
        if self.stores_residuals:
            stored = chunk.state("r", (splits, padded(length)), np.float32)

        expand = functools.partial(self._expand, (self.step.alpha * known.blend).astype("f"))

        def add(sums: Statistics, span: slice) -> None:
            points = self.normalisation.apply(chunk.rows[span]).astype(np.float32, copy=False)
            points = points if self.rotation is None else points @ self.rotation
            rows = expanded = [pad_columns(part, "f") for part in np.split(points, splits, axis=1)]
            if self.step.alpha:
                earlier = history[span].transpose(2, 0, 1, 3)
                expanded = list(map(expand, rows, earlier, past, stored[span].swapaxes(0, 1)))
                points = np.hstack([part[:, :length] for part in expanded])
            if encoder is None:
                found = by_faiss(points, self.codebooks, self.effort.width)
            else:
                found = encoder(points, self.effort, history[span, 0] if self.resumes else None)
            if history.size:
                history[span, 1:] = history[span, :-1]
                history[span, 0] = found[:, :, 0].swapaxes(0, 1)
            weights = np.ones(len(points)) if chunk.weights is None else chunk.weights[span].copy()
            for s in range(splits):
                totals = kernels.Totals(sums.mass[s], sums.pairs[s], sums.gaps[s], sums.errors[s])
                given = rows[s], expanded[s], weights, found[s].reshape(-1, count), codebooks[s]
                kernels.accumulate(*given, self.shares.astype("f"), self.units, COUNT_UNIT, totals)

        return functools.reduce(operator.add, fold(spans(n, BATCH_ROWS), self._zeros, add))

    def _expand(
        self,
        code_weights: np.ndarray,
        rows: np.ndarray,
        history: Any,
        codebooks: Any,
        stored: np.ndarray,
    ) -> np.ndarray:
        step, expanded, fits = self.step, np.empty_like(rows), np.empty(DEPTH * LANES, np.float32)
        r = stored[: stored.size].copy()
        kernels.expand(
            rows, history.copy(), codebooks, code_weights, r, step.alpha, step.p, fits, expanded
        )
        stored[: len(r)] = r
        return expanded

    def _zeros(self) -> Statistics:
        splits, count, size, length = self.codebooks.shape
        codewords, pairs = (splits, count, size), (splits, count * (count - 1) // 2, size, size)
        shapes = codewords, pairs, (*codewords, padded(length)), (*codewords, 2)
        return Statistics(*(aligned(shape, np.int64) for shape in shapes))
