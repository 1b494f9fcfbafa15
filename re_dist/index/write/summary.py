"""What an index's report says of its files and its lists."""

from typing import Any

import numpy as np

from re_dist.index.folder.ids import Numbering
from re_dist.index.folder.report import INDEX_VERSION
from re_dist.index.folder.stored import INDEX
from re_dist.index.model.assembly import empty_index
from re_dist.index.model.coarse.hnsw import GraphLists
from re_dist.index.model.layers import Layers
from re_dist.index.model.versions import as_text, oldest_reader
from re_dist.index.write.files import Form
from re_dist.vectors.search import one_thread


def describe_index(
    form: Form,
    numbering: Numbering,
    rows: dict[str, int],
    lengths: dict[str, int],
    sizes: np.ndarray,
) -> dict[str, Any]:
    """Of shards with these `rows`, files of these `lengths` and lists of these `sizes` in all."""
    model, shards = form.model, [{"file": name, "rows": count} for name, count in rows.items()]
    factory = model.factory
    return {
        "index_version": INDEX_VERSION if model.has_own_metric else 2,
        "factory": str(factory),
        "metric": model.metric,
        "dimension": model.d,
        "rows": sum(rows.values()),
        "rows_added": numbering.held,
        "rows_seen": numbering.seen,
        "ids": numbering.kind,
        "nprobe": form.settings.nprobe or None,
        "ef_search": form.settings.ef_search if isinstance(factory.coarse, GraphLists) else None,
        "k_factor": form.settings.k_factor if factory.refine else None,
        "oldest_faiss": as_text(oldest_reader(str(factory))),
        "lists": _describe_lists(sizes) if factory.lists else None,
        "on_disk": form.on_disk,
        "shards": None if INDEX in rows else shards,
        "bytes": lengths,
    }


def with_expected_scan(form: Form, sizes: np.ndarray, queries: np.ndarray) -> dict[str, Any] | None:
    """The report's `lists`, with the rows that these queries scan."""
    if not form.model.factory.lists:
        return None
    layers = Layers(empty_index(form.model, form.settings, maps_ids=False))
    with one_thread():
        counts = layers.scanned(np.ascontiguousarray(queries, np.float32), form.settings, sizes)
    scan = {"mean": counts.mean(), "p99": np.quantile(counts, 0.99), "queries": len(counts)}
    return _describe_lists(sizes) | {"expected_scan": scan}


def _describe_lists(sizes: np.ndarray) -> dict[str, Any]:
    """The imbalance is FAISS's: how much more a row's own list holds than an even one would."""
    return {
        "smallest": int(sizes.min()),
        "median": float(np.median(sizes)),
        "largest": int(sizes.max()),
        "empty": int((sizes == 0).sum()),
        "imbalance": float(len(sizes) * np.square(sizes / max(sizes.sum(), 1)).sum()),
        "expected_scan": None,
    }
