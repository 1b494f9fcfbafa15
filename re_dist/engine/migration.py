"""What the checkpoints of earlier format versions need, for today's code to go on from them."""

import math
from collections.abc import Collection

import numpy as np

from re_dist.common.arrays import Arrays

WINDOW_ROWS = {1: 1, 2: 128}
"""Samples were drawn in windows of at most so many rows, which no stage recorded."""

_ADDED = (
    # The version that added them, a field that tells the kind of checkpoint, and their values.
    (2, "centroids", {"softness": 0.0}),
    (2, "mean rotation", {"loss": 0.0}),
    (3, "heaviest", {"radius": math.inf, "unevenness": 1.0}),
)


def with_added_fields(arrays: Arrays, version: int) -> Arrays:
    for since, mark, fields in _ADDED:
        if version < since and mark in arrays:
            arrays = {name: np.asarray(value) for name, value in fields.items()} | arrays
    return arrays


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
