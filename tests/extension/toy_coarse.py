"""A coarse quantiser of two levels, written outside the package.

A centroid is the sum of one of 2ᵇ large steps and one of 2ᵇ small ones. A row takes the nearest of
each in turn, while a query ranks all the sums, so joining a list is not probing it.
"""

import re
from dataclasses import dataclass, replace
from functools import partial

import faiss
import numpy as np

from re_dist.index.model.coarse.protocol import Coarse
from re_dist.index.model.part import faiss_metric, trained_array
from re_dist.io.views import MappedRows


def nearest(points, steps):
    return np.square(points[:, None] - steps).sum(axis=2).argmin(axis=1)


def remainders(steps, points):
    return points - steps[nearest(points, steps)]


@dataclass(frozen=True)
class TwoLevels(Coarse):
    USAGE = "IVFn may be Steps2xb"

    steps: np.ndarray = trained_array()  # (2, 2ᵇ, d)

    @classmethod
    def parse(cls, text):
        found = re.fullmatch(r"Steps2x([1-8])", text)
        return cls(4 ** int(found[1])) if found else None

    def __str__(self):
        return f"Steps2x{self.bits}"

    @property
    def bits(self):
        return self.lists.bit_length() // 2

    def train(self, training):
        large = training.kmeans(training.rows, 2**self.bits, "")
        left = MappedRows(training.rows, partial(remainders, large), training.rows.d)
        return self.with_steps(np.stack([large, training.kmeans(left, 2**self.bits, "-small")]))

    def with_steps(self, steps):
        steps = steps.astype("f")
        sums = steps[1][:, None] + steps[0]
        return replace(self, steps=steps, centroids=sums.reshape(self.lists, -1))

    def rotated(self, matrix):
        return self.with_steps(self.steps @ matrix)

    def assigner(self, metric):
        large, small = self.steps
        return lambda points: np.int32(
            nearest(points, large) + len(large) * nearest(remainders(large, points), small)
        )

    def to_faiss(self, metric):
        d = self.steps.shape[2]
        quantiser = faiss.ResidualCoarseQuantizer(d, 2, self.bits, faiss_metric(metric))
        faiss.copy_array_to_vector(self.steps.ravel(), quantiser.rq.codebooks)
        quantiser.is_trained = quantiser.rq.is_trained = True
        quantiser.ntotal = self.lists
        quantiser.set_beam_factor(-1)  # no beam: it ranks every sum
        return quantiser

    def from_faiss(self, core):
        steps = faiss.vector_to_array(faiss.downcast_index(core.quantizer).rq.codebooks)
        return self.with_steps(steps.reshape(2, 2**self.bits, -1))
