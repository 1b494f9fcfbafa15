"""FAISS works in float32, which loses the digits that tell apart rows far from the origin."""

import numpy as np

from re_dist.errors import InputError
from re_dist.index.model.queries import TOP, QuerySample, QuerySource

LEAST_KEPT = 0.98
"""Of the true neighbours, the share that must survive rounding to float32."""
QUERIES = 128


def require_precision(sample: np.ndarray, n: int, source: QuerySource) -> None:
    """Refuse `n` float64 rows if float32 would change their neighbours, judging by a sample.

    No index can mend that, since FAISS rounds a query before it does anything else.
    """
    if len(sample) <= 4 * TOP:
        return
    held = source.sample(sample, QUERIES)
    # Among all n rows, neighbours lie closer, by a factor that depends on the rows' true dimension.
    closer = 1.0
    if held.metric != "ip":
        gaps = np.sort(np.linalg.norm(held.base[held.truth] - held.queries[:, None], axis=2))
        halved = np.median(gaps[:, TOP // 2 - 1] / np.where(gaps[:, -1] > 0, gaps[:, -1], np.inf))
        closer = (n / len(held.base)) ** -np.log2(max(halved, 0.5))
    # Each row takes another's rounding error, since a multiple of its own is no rounding.
    base, queries = (
        x + closer * np.roll(x.astype(np.float32) - x, 1, axis=0) for x in (held.base, held.queries)
    )
    if (kept := held.recall(QuerySample(base, queries, held.metric).truth)) < LEAST_KEPT:
        centre = np.median(sample, axis=0)
        column = int(np.abs(centre).argmax())
        raise InputError(
            f"FAISS works in float32, in which these rows would keep only {kept:.0%} of their "
            "true neighbours",
            f"subtract their offset from rows and queries (dimension {column} lies around "
            f"{centre[column]:.10g})",
            "convert them to float32 to accept the loss",
        )
