"""What the checkpoints of earlier format versions need, for today's code to go on from them."""

import math
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.engine.archives import Damaged, read_arrays
from re_dist.engine.seals import write_sealed
from re_dist.io.storage import Location

_WINDOW_ROWS = {1: 1, 2: 128}
_PART_RESULTS = 1 << 21

_ADDED = (
    # The version that added them, a field that tells the kind of checkpoint, and their values.
    (2, "centroids", {"softness": 0.0}),
    (2, "mean rotation", {"loss": 0.0}),
    (3, "heaviest", {"radius": math.inf, "unevenness": 1.0}),
)


def with_added_fields(arrays: Arrays, version: int, stage: str) -> Arrays:
    if stage == "truth":  # an evaluation kept its neighbours' ids alone, so their costs are unknown
        return {"costs": np.empty(0)} | arrays
    for since, mark, fields in _ADDED:
        if version < since and mark in arrays:
            arrays = {name: np.asarray(value) for name, value in fields.items()} | arrays
    if "directions" in arrays and "watched" not in arrays:  # which meant all the clusters
        arrays = arrays | {"watched": np.arange(len(arrays["directions"]))}
    return arrays


def unrecorded(command: str | None, version: int) -> dict[str, Any]:
    """The JSON of the stages that a job before version 3 lacks, as their values were fixed.

    They hold the most rows in a window of a sample, and the most results in a part of a search.
    """
    if command == "search":
        return {"part-results": _PART_RESULTS}
    return {"window": _WINDOW_ROWS[version]}


def outdated(stages: Collection[str]) -> list[str]:
    """The stages of a job before version 3 that must be done again, in an order safe to delete in.

    Training that left far rows out starts afresh. Training that did not may now go on to a better
    model, so rows are labelled again. An index whose training had finished keeps everything.
    """
    if "trained" in stages:
        return []
    if any(stage.endswith("-odd") for stage in stages):
        return sorted(stages, key=lambda stage: stage.endswith("-odd"))
    return ["parts"] if "labelled-rows" in stages else []


def restarts(checkpoints: Location, stages: Collection[str]) -> Iterator[tuple[str, Arrays]]:
    """For each k-means run of version 1, its start's stage and a start from what it had trained.

    That version always took a schedule. A run that takes plain steps today is another stage.
    """
    for run in (stage for stage in stages if f"{stage}-start" in stages):
        files = (checkpoints / run).list(recursive=True)
        for file in sorted((f for f in files if f.name == "driver.npz"), key=str, reverse=True):
            with suppress(Damaged):
                old = read_arrays(file)
                start = {name: old[name] for name in ("centroids", "averages", "reach")}
                start |= {name: np.zeros_like(old[name]) for name in ("t", "blend")}
                start["lists"] = np.empty((0, 0), np.int32)  # so all centroids are searched
                yield f"{run}-start", with_added_fields(start, 1, run)
                break


def seal_parts(folder: Location) -> None:
    """Parquet parts had only their pages' checksums. Those that fail them are made again."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    for file in (file for file in folder.list() if file.name.endswith(".parquet")):
        data = file.read_bytes()
        with suppress(pa.ArrowException, OSError):
            pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read()
            write_sealed(file, [data])
