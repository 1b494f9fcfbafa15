"""The one exact search: by FAISS, with float64 wherever float32 leaves a near tie.

FAISS computes ‖x‖² − 2x·c + ‖c‖², which loses small distances between points far from the origin.
Centring cures an offset, but not tight clumps that lie far apart.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import faiss
import numpy as np

from re_dist.common.threads import spans
from re_dist.vectors.normalisation import normalisation_for
from re_dist.vectors.shortlist import Shortlist
from re_dist.vectors.simd.bytes import DIMENSIONS
from re_dist.vectors.subspaces import Subspaces
from re_dist.vectors.tables import slabs

FEW = 256
"""Up to this many centroids, FAISS's distance matrix is quicker than its heaps of results."""
LEAST_SHORTLISTED = 64
"""With fewer centroids, packing a row into bytes costs more than it saves."""
MATRIX_CELLS = 1 << 18
"""The most distances that a thread holds at once, where the width allows."""


@contextmanager
def faiss_threads(count: int) -> Iterator[None]:
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(count)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


def one_thread() -> AbstractContextManager[None]:
    """FAISS on the calling thread alone; the blocks are what runs in parallel."""
    return faiss_threads(1)


def nearest(
    points: np.ndarray, centroids: np.ndarray, penalties: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For (n, d) normalised points: the nearest centroid (int32), and its squared margin.

    `penalties` add to each centroid's squared distances, as one more dimension would.
    """
    if len(centroids) == 1:
        return np.zeros(len(points), np.int32), np.zeros(len(points), np.float32)
    extra = None if penalties is None else (penalties - penalties.min()).astype(np.float64)
    with (
        one_thread(),
        np.errstate(over="ignore", invalid="ignore"),
    ):  # overflow counts as a near tie
        labels, first, second = _two_nearest_in_slabs(points, centroids, extra)
        margins, sizes = second - first, squared_norms(points) + second
        near_ties = np.flatnonzero(~(margins > rounding(points.shape[1], sizes)))
    for span in matrix_spans(len(near_ties), len(centroids)):
        rows = near_ties[span]
        exact = _distances64(points[rows], centroids)
        if extra is not None:
            exact += extra
        labels[rows], least, runner_up = _two_least(exact)
        margins[rows] = np.minimum(runner_up - least, 1e38)
    return labels, margins


def _two_nearest_in_slabs(
    points: np.ndarray, centroids: np.ndarray, extra: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """Centroids that FAISS cannot take as they are get converted a slab at a time."""
    if extra is None and centroids.dtype == np.float32:
        return _two_nearest(_single(points), _single(centroids))
    points, found = _single(points if extra is None else np.pad(points, ((0, 0), (0, 1)))), None
    for slab in slabs(centroids):
        some = centroids[slab]
        some = some if extra is None else np.column_stack([some, np.sqrt(extra[slab], dtype="f")])
        labels, first, second = _two_nearest(points, _single(some))
        if found is not None:
            labels = np.where(first < found[1], labels + slab.start, found[0])
            second = np.minimum(np.minimum(second, found[2]), np.maximum(first, found[1]))
            first = np.minimum(first, found[1])
        found = labels, first, second
    assert found is not None
    return found


def _two_nearest(points: np.ndarray, centroids: np.ndarray) -> tuple[np.ndarray, ...]:
    """The nearest centroid, its squared distance, and that of the next."""
    if len(centroids) > FEW:
        squares, found = faiss.knn(points, centroids, 2)
        return found[:, 0].astype(np.int32), squares[:, 0], squares[:, 1]
    return _two_least(faiss.pairwise_distances(points, centroids))


def _two_least(squares: np.ndarray) -> tuple[np.ndarray, ...]:
    best = np.arange(len(squares)), squares.argmin(axis=1)
    first, squares[best] = squares[best], np.inf
    return best[1].astype(np.int32), first, squares.min(axis=1)


def nearest_codewords(
    points: np.ndarray,
    codebooks: np.ndarray,
    shortcut: Subspaces | None = None,
    mend: Callable[..., np.ndarray] | None = None,
) -> np.ndarray:
    """(n, M) int32: `nearest` in each subspace, for (M, K, length) codebooks.

    FAISS takes several times as long on short parts. So a compiled `shortcut` for these codebooks
    may settle the parts that have a clear winner, which changes no answer. `mend` decides
    the others, given the subspace, their numbers, and what `nearest` found.
    """
    subspaces, _, length = codebooks.shape
    found = np.empty((subspaces, len(points)), np.int32)
    near_ties: list[Any] = [slice(None)] * subspaces
    if shortcut:
        # A close rival is no longer than the winner and twice the part, so the bound covers it.
        found, margins, sizes = shortcut(points)
        near_ties = list(~(margins > rounding(length, sizes)))
    for m, (codewords, rows) in enumerate(zip(codebooks, near_ties, strict=True)):
        if len(parts := points[rows, m * length : (m + 1) * length]):
            labels, margins = nearest(parts, codewords)
            found[m, rows] = mend(m, rows, labels, margins) if mend else labels
    return found.T


class Centroids:
    """`nearest` for (k, d) normalised centroids, with the same answers, sooner.

    Compiled searches settle the rows that have a clear winner, and FAISS decides the others.
    Margins are only approximate.
    """

    def __init__(self, centroids: np.ndarray, penalties: np.ndarray | None = None) -> None:
        (k, d), self._centroids, self._penalties = centroids.shape, centroids, penalties
        self._shortlist = None
        if k >= LEAST_SHORTLISTED and d in DIMENSIONS:
            extra = None if penalties is None else penalties - penalties.min()
            self._shortlist = Shortlist(centroids, extra, rounding(d, 1.0))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._shortlist is None:
            return nearest(points, self._centroids, self._penalties)
        labels, first, second, margins, squares = self._shortlist(points)
        with np.errstate(over="ignore", invalid="ignore"):
            clear = second - first > rounding(points.shape[1], squares + first)
        if len(near_ties := np.flatnonzero(~clear)):
            found = nearest(points[near_ties], self._centroids, self._penalties)
            labels[near_ties], margins[near_ties] = found
        return labels, margins


class Codebooks:
    """(M, K, length) codewords, which set the normalisation. Centroids are one codebook."""

    def __init__(self, codewords: np.ndarray, dtype: Any = np.float32) -> None:
        subspaces, size, length = codewords.shape
        self._as_given = codewords
        side_by_side = codewords.transpose(1, 0, 2).reshape(size, -1)
        self._normalisation = normalisation_for(side_by_side, np.dtype(dtype))
        normalised = self._normalisation.apply(side_by_side).reshape(size, subspaces, length)
        self._codewords = np.ascontiguousarray(normalised.transpose(1, 0, 2))
        many = subspaces == 1 and size >= LEAST_SHORTLISTED and length in DIMENSIONS
        self._search = Centroids(self._codewords[0]) if many else Subspaces(self._codewords)

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        """(n, M) int32."""
        points = self._normalisation.apply(rows)
        mend = partial(self._mended, rows, points)
        if isinstance(self._search, Centroids):
            return mend(0, slice(None), *self._search(points))[:, None]
        return nearest_codewords(points, self._codewords, self._search, mend)

    def _mended(
        self,
        rows: np.ndarray,
        points: np.ndarray,
        m: int,
        which: Any,
        labels: np.ndarray,
        margins: np.ndarray,
    ) -> np.ndarray:
        """Normalising rounds. Where that may have decided, the values as given decide."""
        codewords, length = self._as_given[m], self._codewords.shape[2]
        part = slice(m * length, (m + 1) * length)
        points, rows = points[which, part], rows[which, part]
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = squared_norms(points)
            near = np.flatnonzero(margins <= rounding(length, sizes))
            gaps = np.subtract(rows[near], codewords[labels[near]], dtype=np.float64)
            second = squared_norms(gaps) * self._normalisation.scale**2 + margins[near]
            slack = 8 * np.finfo(points.dtype).eps * np.sqrt(second * (sizes[near] + second))
        if len(close := near[(margins[near] <= slack) & gaps.any(axis=1)]):
            from scipy.spatial.distance import cdist

            for span in matrix_spans(len(close), len(codewords)):
                some = rows[close[span]].astype(np.float64)
                labels[close[span]] = cdist(some, codewords, "sqeuclidean").argmin(axis=1)
        return labels


def distances(points: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    """(n, k) squared distances, good to about 1% or better among each point's nearest few."""
    with one_thread():
        squares = faiss.pairwise_distances(_single(points), _single(centroids))
    close = squares < 100 * rounding(points.shape[1], squared_norms(points))[:, None]
    near_ties = np.flatnonzero(np.bincount(np.flatnonzero(close) // len(centroids)) > 1)
    if len(near_ties):
        squares[near_ties] = _distances64(points[near_ties], centroids)
    return np.maximum(squares, 0, out=squares)


def squared_norms(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", vectors, vectors)


def matrix_spans(rows: int, columns: int) -> list[slice]:
    return spans(rows, max(128, MATRIX_CELLS // columns))


def _single(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points, np.float32)


def rounding(d: int, sizes: Any) -> Any:
    """A generous bound on the float32 error of distances among squared lengths of `sizes`."""
    return 2.0**-23 * (16 + 4 * math.sqrt(d)) * sizes + 1e-36


def _distances64(points: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    origin = np.median(points, axis=0).astype(np.float64)
    left, squares = points - origin, np.empty((len(points), len(centroids)))
    for slab in slabs(centroids):
        right = centroids[slab] - origin
        squares[:, slab] = -2 * (left @ right.T) + squared_norms(right)
    squares += squared_norms(left)[:, None]
    return squares
