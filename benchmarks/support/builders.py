"""The ways in which the benchmarks build one factory, with re-dist and with FAISS."""

import tempfile
import time
import warnings
from typing import Any

import faiss
import numpy as np

import re_dist
from benchmarks.support.search_sets import SearchSet
from re_dist.demo.comparison import seconds_to_fill, untrained_faiss
from re_dist.index.model.layers import Layers

OURS: dict[str, dict[str, Any]] = {
    "re-dist": {},
    "re-dist, fast": {"preset": "fast"},
    "re-dist, nearest codes": {"nearest_codes": True},
}
FAISS = "FAISS"
FAISS_QUICK = "FAISS, quick"
"""Its rotation trains for 10 rounds, not 50."""
FAISS_BEST = "FAISS, tuned"
"""Its lists train for 25 rounds, not 10, and its rotation starts from the identity."""


def build(rows: SearchSet, factory: str, builder: str) -> tuple[float, Any]:
    """The seconds and the index. Both sides start from an array; ours also writes the file."""
    if builder in OURS:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            options = {"factory": factory, "metric": rows.metric, **OURS[builder]}
            began = time.perf_counter()
            re_dist.build_index(rows.rows, folder, **options)
            return time.perf_counter() - began, faiss.read_index(f"{folder}/index.faiss")
    index = untrained_faiss(rows.rows.shape[1], factory, rows.faiss_metric)
    layers = Layers(index)
    if builder == FAISS_BEST:
        layers.core.cp.niter = 25
    for rotation in (one for one in layers.transforms if isinstance(one, faiss.OPQMatrix)):
        if builder == FAISS_QUICK:
            rotation.niter = 10
        if builder == FAISS_BEST:
            identity = np.eye(rotation.d_out, max(rotation.d_in, rotation.d_out), dtype="f")
            faiss.copy_array_to_vector(identity.ravel(), rotation.A)
    return seconds_to_fill(index, rows.rows), index


def warm_up() -> None:
    """Load the package and its kernels, so that the first build is timed like the others."""
    few = np.random.default_rng(0).random((5000, 32), np.float32)
    build(SearchSet(few, few, "l2", 64), "OPQ4,IVF64,PQ4", "re-dist, fast")
