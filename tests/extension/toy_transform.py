"""A transform that treats rows and queries differently, written outside the package.

It multiplies each dimension of a row by the size of the queries there, and divides a query's by the
same. Inner products stay as they were, and the codes spend their bits where the queries look.
"""

from dataclasses import dataclass, replace

import faiss
import numpy as np

from re_dist.index.model.part import trained_array
from re_dist.index.model.transforms.protocol import Transform, with_arrays


@dataclass(frozen=True)
class Scaling(Transform):
    USAGE = "Scale may begin any"

    scales: np.ndarray = trained_array()

    @classmethod
    def parse(cls, text):
        return cls() if text == "Scale" else None

    def __str__(self):
        return "Scale"

    def fault(self, d, metric, codec):
        return "Scale keeps inner products, and not distances" if metric == "l2" else None

    def fit(self, training):
        queries = training.queries().for_training.queries
        return replace(self, scales=np.sqrt(np.square(queries).mean(axis=0)).astype("f"))

    def apply(self, rows):
        return rows * self.scales

    def apply_to_queries(self, queries):
        return queries / self.scales

    def to_faiss(self, d):
        return with_arrays(faiss.LinearTransform(d, d), A=np.diag(1 / self.scales))

    def encoder_arrays(self):
        return {"scales": self.scales}
