"""Two levels for many centroids: they are grouped in cells, and a search visits only nearby cells.

What a point finds depends on that point alone, and is the same on every processor.
"""

import math
from functools import cached_property

import numpy as np

from re_dist.common.threads import each, spans
from re_dist.core.sharded import BLOCK
from re_dist.vectors.cell_kernels import Scratch, search_cells
from re_dist.vectors.normalisation import normalisation_for
from re_dist.vectors.ranking import Chosen, least, squares_about
from re_dist.vectors.search import Centroids, Codebooks, matrix_spans, rounding
from re_dist.vectors.shortlist import LARGEST, Found, Shortlist, Table
from re_dist.vectors.simd.bytes import (
    new_tile,
)
from re_dist.vectors.simd.lanes import (
    LANES,
    aligned,
    padded,
)
from re_dist.vectors.simd.tile import GROUP
from re_dist.vectors.tables import for_kernel, slabs

LEAST_IN_CELLS = 8192
"""Fewer centroids are about as quickly all compared."""
CELLS_PER_ROOT, ROUNDS = 2, 3
"""Cells by √k, and Lloyd's steps for them. More of either spare comparisons within the cells."""
AUDITED, MISSES = 4096, 0.002
"""Of so many centroids, this share may have its nearest other outside the cells that it visits."""
MOST_VISITED = 0.4
"""Beyond this share of the cells, comparing all centroids is as quick."""


class Cells:
    """Of (k, d) normalised centroids: each cell's `members`, and each centroid's cell in `homes`.

    `centroids` and the cells' `middles` are float32, and padded to whole vectors.
    """

    def __init__(self, centroids: np.ndarray) -> None:
        self.centroids, k = for_kernel(centroids, np.float32), len(centroids)
        self.middles = self.centroids[:: max(1, math.isqrt(k) // CELLS_PER_ROOT)]
        for _ in range(ROUNDS):
            found = each(Centroids(self.middles), [self.centroids[at] for at in spans(k, BLOCK)])
            homes = np.concatenate([labels for labels, _ in found])
            _, self.homes, sizes = np.unique(homes, return_inverse=True, return_counts=True)
            self.members = np.split(np.argsort(self.homes, kind="stable"), np.cumsum(sizes)[:-1])
            self.middles = np.array([self.centroids[cell].mean(axis=0) for cell in self.members])

    def closest(self, points: np.ndarray, count: int) -> np.ndarray:
        """(n, count): each point's nearest cells in order, as int8 has them."""
        points, origin = for_kernel(points, np.float32), np.zeros_like(self.middles[0])
        middles, found = Chosen(self.middles, np.arange(len(self.middles))), []
        for span in matrix_spans(len(points), len(self.middles)):
            some = Chosen(points, np.arange(span.start, span.stop))
            found.append(least(squares_about(origin, some, middles), count))
        return np.concatenate(found)

    def nearest(self, points: np.ndarray, visits: int) -> Found:
        """Each point's nearest centroid in so many cells. `first` is infinite after an overflow."""
        (n, d), (table, starts, numbers) = points.shape, self._table
        rows, tile = aligned((n, table.centroids.shape[1]), np.float32), new_tile(d)
        rows[:, :d], cells = points, self.closest(points, visits)
        cells[:, 1:] += len(self.members)  # the nearest come first, and rule out most of the rest
        scratch = Scratch(
            tile,
            tile._replace(rows=aligned((n, len(tile.columns)), np.int32), units=np.zeros(n, "f")),
            np.zeros((2, n), np.float32),
            aligned((4, LANES), np.float32),
            np.empty(cells.size, np.int32),
            np.zeros(2 * len(self.members) + 1, np.int64),
        )
        found = Found(np.zeros(n, np.int32), *np.full((4, n), np.inf, np.float32))
        search_cells(rows, cells.astype(np.int32).ravel(), table, starts, scratch, found)
        return found._replace(labels=numbers[found.labels])

    @cached_property
    def _table(self) -> tuple[Table, np.ndarray, np.ndarray]:
        """The centroids by cell, where each cell starts, and their numbers. Repeats pad a cell."""
        filled = [np.resize(cell, padded(len(cell), GROUP)) for cell in self.members]
        numbers, starts = np.concatenate(filled), np.cumsum([0, *map(len, filled)])
        d = self.centroids.shape[1]
        whole = aligned((len(numbers), 4 * len(new_tile(d).columns)), np.float32)  # in whole blocks
        for span in slabs(whole):
            whole[span, :d] = self.centroids[numbers[span]]
        table = Shortlist(whole, None, rounding(d, 1.0)).table
        return table, starts, numbers.astype(np.int32)


class CellSearch:
    """Nearly always the nearest of (k, d) float32 centroids, by as few cells as they allow.

    Some centroids stand in for rows, and seek their nearest others. That settles `visits`, which
    is 0 where the cells would save nothing, and all centroids are compared.
    """

    def __init__(self, centroids: np.ndarray) -> None:
        self._centroids, k = centroids, len(centroids)
        self._normalisation = normalisation_for(centroids, np.dtype(np.float32))
        self._cells = cells = Cells(normalised := self._normalisation.apply(centroids))
        sampled = np.zeros(k, bool)
        sampled[np.linspace(1, k - 1, min(AUDITED, k // 8)).astype(int)] = True
        others, _ = Centroids(normalised[~sampled])(normalised[sampled])
        ranking = cells.closest(normalised[sampled], len(cells.members))
        ranks = (ranking == cells.homes[~sampled][others, None]).argmax(axis=1)
        visits = 1 + int(np.quantile(ranks, 1 - MISSES))
        self.visits = visits if visits <= MOST_VISITED * len(cells.members) else 0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """(n,) int32."""
        if not self.visits:
            return self._exact.nearest(rows)[:, 0]
        labels = np.empty(len(rows), np.int32)
        for span in spans(len(rows), BLOCK):
            found = self._cells.nearest(self._normalisation.apply(rows[span]), self.visits)
            if (lost := ~(found.first < LARGEST)).any():
                found.labels[lost] = self._exact.nearest(rows[span][lost])[:, 0]
            labels[span] = found.labels
        return labels

    @cached_property
    def _exact(self) -> Codebooks:
        return Codebooks(self._centroids[None])
