"""`IVFn`: rows and queries are compared with every centroid."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import faiss
import numpy as np

from re_dist.common.arrays import Arrays
from re_dist.index.model.coarse.none import first_list
from re_dist.index.model.coarse.protocol import Assigner, Coarse, ListTraining
from re_dist.index.model.part import NUMBER, as_float32, faiss_metric, trained_array
from re_dist.io.views import MappedRows
from re_dist.vectors.search import Codebooks


@dataclass(frozen=True)
class FlatLists(Coarse):
    """With no `scaling`, rows join lists as queries probe them. Unless the metric is l2, the
    centroids then all have one length.

    With one, a row joins the list of the nearest centroid once both are multiplied by it. It is
    empty for the identity. Where probing was learned, the `means` are what rows join.
    """

    USAGE = "IVFn has n lists"
    CHOSEN_FROM = 1

    scaling: np.ndarray = trained_array(stored_as="list_scaling")
    means: np.ndarray = trained_array(stored_as="list_means")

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

    def trained_in(self, scaling: np.ndarray, training: ListTraining) -> Self:
        """By k-means on scaled rows. Under any metric, the centroids are their lists' means."""
        if not scaling.size:
            return replace(super().train(training), scaling=scaling)
        scaling, rows = as_float32(scaling), training.rows
        scaled = MappedRows(rows, partial(_times, scaling), rows.d)
        means = training.kmeans(scaled, self.lists, "") @ np.linalg.inv(scaling.astype(np.float64))
        return replace(self, centroids=as_float32(means), scaling=scaling)

    def probed_by(self, probes: np.ndarray) -> Self:
        return replace(self, centroids=probes, means=self.centroids)

    def rotated(self, matrix: np.ndarray) -> Self:
        lists = super().rotated(matrix)
        if self.scaling is not None and self.scaling.size:
            lists = replace(lists, scaling=as_float32(matrix.T @ self.scaling))
        return (
            lists if self.means is None else replace(lists, means=as_float32(self.means @ matrix))
        )

    def encoder_arrays(self) -> Arrays:
        own = {"list_scaling": self.scaling, "list_means": self.means}
        return {name: array for name, array in own.items() if array is not None}

    @property
    def joined(self) -> np.ndarray:
        return self.centroids if self.means is None else self.means

    @property
    def joined_as_probed(self) -> bool:
        return self.scaling is None and self.means is None

    def as_joined(self, points: np.ndarray, metric: str) -> np.ndarray:
        if self.scaling is None:
            return super().as_joined(points, metric)
        return points @ self.scaling if self.scaling.size else points

    def assigner(self, metric: str) -> Assigner:
        if self.lists == 1:
            return first_list
        search = Codebooks(self.as_joined(self.joined, metric)[None])
        return lambda points: search.nearest(self.as_joined(points, metric))[:, 0]

    def to_faiss(self, metric: str) -> Any:
        quantiser = faiss.IndexFlat(self.centroids.shape[1], faiss_metric(metric))
        quantiser.add(self.centroids)
        return quantiser


def _times(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """In float64, so that a row's place in a block does not show."""
    return np.asarray(rows, np.float64) @ matrix
