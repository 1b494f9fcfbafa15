"""re-dist against scikit-learn and FAISS, on one table of hard rows.

k-means loses if its error is over 2% above scikit-learn's. An index loses unless it finds within
0.02 of FAISS's recall while it scans at most 1.2 times as much, when FAISS probes √n of its n
lists and when it probes all. That is asked for ordinary queries, and for those near rare rows.
A reported error or recall loses if it differs from NumPy's in float64.
"""

import contextlib
import io
import json
import math
import pickle
import tempfile
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

import re_dist
from harness.hard_rows import HardRows
from re_dist.cli.main import main as command
from re_dist.demo.comparison import untrained_faiss
from re_dist.index.model.layers import Layers

PRESETS = ("fast", "balanced", "best")
KINDS = {
    "Flat": "IVF{lists},Flat",
    "graph": "IVF{lists}_HNSW32,Flat",
    "SQ8": "IVF{lists},SQ8",
    "SQ4": "IVF{lists},SQ4",
    "no lists": "SQ6",
    "PQ": "IVF{lists},PQ{m}",
    "OPQ": "OPQ{parts}_{dims},IVF{lists},PQ{parts}",
    "fast scan": "IVF{lists},PQ{m}x4fs,RFlat",
    "RaBitQ": "RR,IVF{lists},RaBitQ3",
    "additive": "IVF{lists},RQ3x5{norm}",
}
MORE_ERROR, LESS_RECALL, MORE_SCAN = 1.02, 0.02, 1.2
TOP = 10


class Result(NamedTuple):
    """`margin` is ours less the peer's for a recall, and ours over the peer's for an error."""

    what: str
    margin: float
    losses: list[str]


class Point(NamedTuple):
    """For the ordinary queries, and for the rare ones."""

    recalls: np.ndarray
    scans: np.ndarray


class Contest:
    """With a folder to `keep` them in, the peers' results are computed only once.

    In a `control`, the peers take our part too, with another seed.
    """

    def __init__(self, hard: HardRows, keep: Path | None = None, control: bool = False) -> None:
        self.hard, self._keep, self._control = hard, keep, control
        self._queries = np.vstack([hard.queries, hard.rare])

    def kmeans(self, preset: str) -> Result:
        hard, losses = self.hard, []
        model = re_dist.KMeans(hard.k, preset=preset, random_state=hard.seed)
        model = KMeans(hard.k, random_state=hard.seed + 1) if self._control else model
        model.fit(hard.rows, sample_weight=hard.weights)
        # Centroids in float32 cannot come nearer to their rows than this.
        floor = np.square(np.spacing(hard.rows), dtype=np.float64).sum(axis=1).mean()
        ours, theirs = self._error(model.cluster_centers_), self._scikit_learn
        ratio = (ours + floor) / (theirs + floor)
        if ratio > MORE_ERROR:
            losses.append(f"k = {hard.k}: {ratio:.3g} times scikit-learn's error")
        total = len(hard.rows) if hard.weights is None else hard.weights.sum()
        reported = (
            {} if self._control else {"error_": model.error_, "inertia_": model.inertia_ / total}
        )
        for name, said in reported.items():
            if not math.isclose(said, ours, rel_tol=1e-5, abs_tol=1e-30):
                losses.append(f"{name} gives {said:.6g} for {ours:.6g}")
        return Result(f"k-means, {preset}", ratio, losses)

    def index(self, kind: str, factory: str = "") -> Result:
        hard, factory = self.hard, factory or self.factory(kind)
        theirs, margins, losses = self._kept(factory, lambda: self._faiss(factory)), [], []
        with tempfile.TemporaryDirectory() as folder:
            if self._control:
                index = self._faiss_index(factory, np.random.default_rng(0).permutation(hard.rows))
            else:
                re_dist.build_index(hard.rows, folder, factory=factory, metric=hard.metric)
                index = faiss.read_index(f"{folder}/index.faiss")
            for group, name in enumerate(("ordinary", "rare")):
                for point in theirs:
                    recall, scan = point.recalls[group], point.scans[group]
                    found = self._recall_within(index, group, scan)
                    margins.append(found - recall)
                    if found < recall - LESS_RECALL:
                        losses.append(
                            f"{factory}, {hard.metric}, {name} queries: finds {found:.3f} where "
                            f"FAISS finds {recall:.3f} in {scan:,.0f} rows"
                        )
            if kind in ("Flat", "PQ") and not self._control:
                losses += self._misreported(folder)
        return Result(kind, min(margins), losses)

    def factory(self, kind: str) -> str:
        (n, d), norm = self.hard.rows.shape, "_Nfloat" * (self.hard.metric == "l2")
        m = max(m for m in range(1, min(16, max(1, d // 2)) + 1) if not d % m)
        parts, lists = min(4, max(1, d // 2)), 2 ** int(math.log2(n) / 2)
        dims = min(32, d // parts * parts)
        return KINDS[kind].format(lists=lists, m=m, parts=parts, dims=dims, norm=norm)

    @cached_property
    def _scikit_learn(self) -> float:
        def fitted() -> float:
            model = KMeans(self.hard.k, random_state=self.hard.seed)
            model.fit(self.hard.rows, sample_weight=self.hard.weights)
            return self._error(model.cluster_centers_)

        return self._kept("scikit-learn", fitted)

    def _error(self, centroids: np.ndarray) -> float:
        blocks = np.array_split(self.hard.rows, 1 + len(self.hard.rows) // 4096)
        errors = [cdist(block, centroids, "sqeuclidean").min(axis=1) for block in blocks]
        return float(np.average(np.concatenate(errors), weights=self.hard.weights))

    def _faiss_index(self, factory: str, training: np.ndarray) -> Any:
        metric = self.hard.metric
        kind = faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT
        index = untrained_faiss(training.shape[1], "L2norm," * (metric == "cosine") + factory, kind)
        index.train(training)
        index.add(self.hard.rows)
        for layer in Layers(index).nested:  # it gets the settings that our file stores
            if isinstance(layer, faiss.IndexRefine):
                layer.k_factor = 4
        return index

    def _faiss(self, factory: str) -> list[Point]:
        layers = Layers(index := self._faiss_index(factory, self.hard.rows))
        lists = layers.core.nlist if layers.has_lists else 1
        probes = {round(math.sqrt(lists)), lists}
        return [
            Point(*np.array([self._search(index, group, n) for group in (0, 1)]).T) for n in probes
        ]

    def _recall_within(self, index: Any, group: int, theirs: float) -> float:
        """With the most lists that the scan allows, or with √n where FAISS's hold most rows."""
        scan = MORE_SCAN * theirs
        layers = Layers(index)
        if not layers.has_lists:
            return self._search(index, group, 1)[0]
        low, high, queries = 1, layers.core.nlist, self._queries[self._rows_of(group)]
        while low < high:
            nprobe = (low + high + 1) // 2
            settings = layers.settings.with_nprobe(nprobe)
            fits = layers.scanned(queries, settings, layers.sizes()).mean() <= scan
            low, high = (nprobe, high) if fits else (low, nprobe - 1)
        recall, scanned = self._search(index, group, low)
        if low == layers.core.nlist and theirs < index.ntotal:
            recall = max(recall, self._search(index, group, round(math.sqrt(low)))[0])
        return recall * min(1, scan / scanned) if scanned else recall

    def _search(self, index: Any, group: int, nprobe: int) -> tuple[float, float]:
        layers, queries = Layers(index), self._queries[self._rows_of(group)]
        scan = float(index.ntotal)
        if layers.has_lists:
            layers.core.nprobe = nprobe
            if hasattr(quantiser := faiss.downcast_index(layers.core.quantizer), "hnsw"):
                quantiser.hnsw.efSearch = max(64, nprobe)
            scan = layers.scanned(queries, layers.settings, layers.sizes()).mean()
        return self._recall(index.search(queries, TOP)[1], group), scan

    def _rows_of(self, group: int) -> slice:
        return slice(len(self.hard.queries), None) if group else slice(len(self.hard.queries))

    def _recall(self, found: np.ndarray, group: int) -> float:
        """10@10, in which a row as near as the tenth neighbour counts."""
        costs, tenth = (part[self._rows_of(group)] for part in self._costs)
        return float(np.mean((np.take_along_axis(costs, found, axis=1) <= tenth) & (found >= 0)))

    @cached_property
    def _costs(self) -> tuple[np.ndarray, np.ndarray]:
        queries, rows = self._queries.astype(np.float64), self.hard.rows.astype(np.float64)
        if self.hard.metric == "ip":
            costs = -queries @ rows.T
        else:
            if self.hard.metric == "cosine":
                queries, rows = (x / np.linalg.norm(x, axis=1)[:, None] for x in (queries, rows))
            costs = cdist(queries, rows, "sqeuclidean")
        tenth = np.partition(costs, TOP - 1, axis=1)[:, TOP - 1, None]
        return costs, tenth + 1e-12 * np.abs(tenth)

    def _misreported(self, folder: str) -> Iterator[str]:
        np.save(queries := f"{folder}/queries.npy", self.hard.queries)
        np.save(base := f"{folder}/base.npy", self.hard.rows)
        words = ["evaluate", folder, "--queries", queries, "--base", base, "--nprobe", "4", "-q"]
        with contextlib.redirect_stdout(io.StringIO()):
            assert command([*words, "-o", f"{folder}/scores"]) == 0
        (point,) = json.loads(Path(folder, "scores/report.json").read_bytes())["results"]
        found = re_dist.open_index(folder).search(self.hard.queries, TOP, nprobe=4)[1]
        said, true = point["recall"]["10@10"], self._recall(found, 0)
        if abs(said - true) > 0.002:
            yield f"evaluate gives a recall of {said:.4f} for {true:.4f}"

    def _kept(self, name: str, compute: Callable[[], Any]) -> Any:
        if self._keep is None:
            return compute()
        file = self._keep / f"{self.hard.seed} {len(self.hard.rows)} {name}"
        if not file.exists():
            file.write_bytes(pickle.dumps(compute()))
        return pickle.loads(file.read_bytes())
