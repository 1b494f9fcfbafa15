"""One factory built by FAISS and by re-dist, compared by time, recall and vectors scanned."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import faiss
import numpy as np

from re_dist.index.evaluate.recall import Point, Truth, usual_probes
from re_dist.index.model.layers import Layers
from re_dist.index.model.queries import TOP

GOAL = 0.9
"""Scans are compared at this share of FAISS's best recall, where the curves are still steep."""


@dataclass(frozen=True)
class Build:
    """`points` are in the order of nprobe, in the form of `re-dist evaluate`'s results."""

    name: str
    seconds: float
    points: Sequence[Point]

    @property
    def recalls(self) -> list[float]:
        return [point["recall"]["10@10"] for point in self.points]

    @property
    def scans(self) -> list[float]:
        return [point["scanned"] for point in self.points]

    def scan_for(self, recall: float) -> float | None:
        """The vectors that a query scans to reach `recall`, or None if it never does."""
        if max(self.recalls) < recall:
            return None
        first = next(place for place, found in enumerate(self.recalls) if found >= recall)
        around = slice(max(first - 1, 0), first + 1)
        return float(np.exp(np.interp(recall, self.recalls[around], np.log(self.scans[around]))))


def untrained_faiss(d: int, factory: str, metric: int = faiss.METRIC_L2) -> Any:
    """FAISS's defaults, without the polysemous training that these searches would not use."""
    index: Any = faiss.index_factory(d, factory, metric)
    layers = Layers(index)
    clusterings = [layers.core.cp] if layers.has_lists else []
    if hasattr(layers.core, "do_polysemous_training"):
        layers.core.do_polysemous_training = False
        clusterings.append(layers.core.pq.cp)
    for rotation in layers.transforms:
        if isinstance(rotation, faiss.OPQMatrix):
            quantiser = faiss.ProductQuantizer(rotation.d_out, rotation.M, 8)  # as it would make
            rotation.pq, index.referenced_objects = quantiser, [quantiser]
            clusterings.append(quantiser.cp)
    for settings in clusterings:
        settings.min_points_per_centroid = 1  # or few rows bring hundreds of lines of warnings
    return index


def seconds_to_fill(index: Any, rows: np.ndarray) -> float:
    began = time.perf_counter()
    index.train(rows)
    index.add(rows)
    return time.perf_counter() - began


def probes(lists: int) -> list[int]:
    """The powers of two, and a step between each pair of the first few."""
    return sorted({*usual_probes(lists, 1), *(n for n in (3, 6, 12, 24, 48) if n < lists)})


def searched(index: Any, queries: np.ndarray, truth: np.ndarray) -> list[Point]:
    """The recall and the scan of an index with lists, at each of `probes`."""
    layers, points = Layers(index), []
    sizes = layers.sizes()
    for nprobe in probes(layers.core.nlist):
        layers.core.nprobe = nprobe
        found = index.search(queries, TOP)[1]
        scanned = layers.scanned(queries, layers.settings, sizes)
        (recall,) = Truth(truth).recalls([found])
        points.append({"recall": recall, "scanned": float(scanned.mean())})
    return points


def goal(builds: Sequence[Build]) -> float:
    """The recall at which scans are compared. The first build is FAISS's."""
    return GOAL * max(builds[0].recalls)


def table(builds: Sequence[Build]) -> list[list[str]]:
    """A heading, and each build's figures with their ratios to those of the first."""
    first, wanted = builds[0], goal(builds)
    lines = [["built by", "seconds to build", "recall", f"scanned for a recall of {wanted:.2f}"]]
    for build in builds:
        recall, scan = max(build.recalls), build.scan_for(wanted)
        cells = [f"{build.seconds:.1f}", f"{recall:.3f}", f"{scan:,.0f}" if scan else "never"]
        if build is not first:
            cells[0] += f" ({build.seconds / first.seconds:.2f}×)"
            cells[1] += f" ({recall / max(first.recalls):.2f}×)"
            cells[2] += f" ({scan / (first.scan_for(wanted) or scan):.2f}×)" if scan else ""
        lines.append([build.name, *cells])
    return lines
