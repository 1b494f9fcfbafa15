"""Handing an index's files to its folder, and what the report says of them."""

import os
from typing import Any

import numpy as np

from re_dist.engine.archives import write_arrays
from re_dist.index.folder.ids import Numbering
from re_dist.index.folder.report import INDEX_VERSION
from re_dist.index.folder.stored import ENCODER, ENCODER_VERSION, INDEX
from re_dist.index.model.assembly import empty_index
from re_dist.index.model.layers import Layers
from re_dist.index.write.files import Form
from re_dist.io.output import OutputFolder, is_inside
from re_dist.io.report import REPORT, parse_report
from re_dist.io.storage import Location
from re_dist.vectors.search import one_thread

EVALUATION = "evaluation"
"""The folder within an index's own to which `evaluate` writes by default."""


def discard_evaluation(folder: OutputFolder) -> None:
    """Have the files of the old index's evaluation go with it. Any others there are the user's."""
    place = folder.location / EVALUATION
    if (place.is_local and os.path.islink(place.path)) or (place / REPORT).entry() is None:
        return
    if (report := parse_report(place / REPORT)) and report.get("command") == "evaluate":
        names = (REPORT, *filter(is_inside, report["files"]))
        folder.discard(f"{EVALUATION}/{name}" for name in names)


def stage_encoder(folder: OutputFolder, form: Form) -> None:
    if arrays := form.model.encoder_arrays():
        file = Location.parse(folder.path(ENCODER))
        write_arrays(file, arrays | {"format_version": ENCODER_VERSION})


def describe_index(
    form: Form,
    numbering: Numbering,
    rows: dict[str, int],
    lengths: dict[str, int],
    sizes: np.ndarray,
    queries: np.ndarray | None,
) -> dict[str, Any]:
    """Of shards with these `rows`, files of these `lengths` and lists of these `sizes` in all.

    The expected scan is that of `queries`.
    """
    model, shards = form.model, [{"file": name, "rows": count} for name, count in rows.items()]
    return {
        "index_version": INDEX_VERSION,
        "factory": str(model.factory),
        "metric": model.metric,
        "dimension": model.d,
        "rows": sum(rows.values()),
        "rows_added": numbering.held,
        "rows_seen": numbering.seen,
        "ids": numbering.kind,
        "nprobe": form.settings.nprobe or None,
        "lists": _describe_lists(form, sizes, queries) if model.factory.lists else None,
        "on_disk": form.on_disk,
        "shards": None if INDEX in rows else shards,
        "bytes": lengths,
    }


def _describe_lists(form: Form, sizes: np.ndarray, queries: np.ndarray | None) -> dict[str, Any]:
    """The imbalance is FAISS's: how much more a row's own list holds than an even one would."""
    scan = None
    if queries is not None:
        layers = Layers(empty_index(form.model, form.settings, maps_ids=False))
        with one_thread():
            counts = layers.scanned(np.ascontiguousarray(queries, np.float32), form.settings, sizes)
        scan = {"mean": counts.mean(), "p99": np.quantile(counts, 0.99), "queries": len(counts)}
    return {
        "smallest": int(sizes.min()),
        "median": float(np.median(sizes)),
        "largest": int(sizes.max()),
        "empty": int((sizes == 0).sum()),
        "imbalance": float(len(sizes) * np.square(sizes / max(sizes.sum(), 1)).sum()),
        "expected_scan": scan,
    }
