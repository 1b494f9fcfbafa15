"""The memory that k-means needs."""

from re_dist.engine.sizing import STATE_BYTES, process_memory
from re_dist.quantisers.kmeans.candidates import WIDTHS
from re_dist.quantisers.kmeans.relocation import WATCHED_VALUES
from re_dist.quantisers.kmeans.statistics import SHARED_CLUSTERS, SHARED_VALUES
from re_dist.vectors.simd.lanes import LANES, padded


def model_memory(k: int, d: int, threads: int = 1) -> int:
    """A k-means step's tables, sums and candidates.

    A large model takes six copies of its centroids, and two more if they must be padded. A small
    one also has directions for all clusters, and the smallest have sums for each thread.
    """
    values = k * padded(d)
    unshared = min(values, max(SHARED_VALUES, SHARED_CLUSTERS * d))
    small = 20 * min(values, WATCHED_VALUES) + 16 * threads * unshared
    return values * (24 + 8 * bool(d % LANES)) + small + 4 * WIDTHS[-1] * k


def job_memory(
    n: int, d: int, itemsize: int, *, k: int = 1024, workers: int = 1, threads: int = 1
) -> int:
    """Bytes that each worker needs to hold all its rows."""
    rows = -(-n // workers)
    fixed = process_memory(d, threads) + model_memory(k, d, threads)
    return fixed + rows * (d * itemsize + STATE_BYTES)
