"""The three ways to compare rows."""

from re_dist.io.rows import Rows
from re_dist.io.views import UnitRows

METRICS = ("l2", "ip", "cosine")


def on_metric(rows: Rows, metric: str) -> Rows:
    """The rows to quantise. A small error keeps inner products too, so those need no change."""
    return UnitRows(rows) if metric == "cosine" else rows
