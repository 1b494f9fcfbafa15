"""`IVFn`: rows and queries are compared with every centroid."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import faiss
import numpy as np

from re_dist.index.model.coarse.none import first_list
from re_dist.index.model.coarse.protocol import Assigner, Coarse, ListTraining
from re_dist.index.model.part import NUMBER, as_float32, faiss_metric
from re_dist.vectors.search import Codebooks


@dataclass(frozen=True)
class FlatLists(Coarse):
    """Unless the metric is l2, the centroids all have one length."""

    USAGE = "IVFn has n lists"
    CHOSEN_FROM = 1

    @classmethod
    def parse(cls, text: str) -> Self | None:
        found = re.fullmatch(rf"IVF({NUMBER})", text)
        return cls(int(found[1])) if found else None

    def __str__(self) -> str:
        return f"IVF{self.lists}"

    def train(self, training: ListTraining) -> Self:
        lists = super().train(training)
        if training.metric != "l2":  # the length that leaves the least residuals moves no row
            points = training.sample()
            own = lists.centroids[lists.assigner(training.metric)(points)]
            if (length := np.einsum("ij,ij->", points, own, dtype=np.float64)) > 0:
                return replace(self, centroids=as_float32(lists.centroids * (length / len(points))))
        return lists

    def assigner(self, metric: str) -> Assigner:
        """By the rule of FAISS's `add`."""
        if self.lists == 1:
            return first_list
        search = Codebooks(as_compared(self.centroids, metric)[None])
        return lambda points: search.nearest(as_compared(points, metric))[:, 0]

    def to_faiss(self, metric: str) -> Any:
        quantiser = faiss.IndexFlat(self.centroids.shape[1], faiss_metric(metric))
        quantiser.add(self.centroids)
        return quantiser


def as_compared(points: np.ndarray, metric: str) -> np.ndarray:
    """Among centroids of one length, the nearest direction has the largest inner product."""
    if metric == "l2":
        return points
    lengths = np.sqrt(np.einsum("ij,ij->i", points, points, dtype=np.float64))[:, None]
    return points / np.where(lengths > 0, lengths, 1).astype(np.float32)
