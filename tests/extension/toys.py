"""A quantiser and a kind of code, written as someone outside the package would.

The quantiser rounds every value to the nearest of 256 levels, which all dimensions share. FAISS
reads that as a product quantiser with one dimension to a subspace.
"""

from dataclasses import dataclass, replace

import faiss
import numpy as np

from re_dist.core.expansion import Expansion
from re_dist.core.loop import Fit
from re_dist.index.model.codecs.protocol import Codec, TrainedCodec
from re_dist.index.model.part import trained_array
from re_dist.quantisers.estimator import Encoder
from re_dist.quantisers.protocol import Memory, Model, Plan, Quantiser, TrainingRun

UNIT = 2.0**30


@dataclass(frozen=True)
class Levels(Model):
    AXES = (2,)

    levels: np.ndarray  # (d, count): the same ascending row, d times

    @property
    def d(self):
        return len(self.levels)

    @property
    def code_shape(self):
        return self.levels.shape

    def encode(self, rows):
        return np.searchsorted((self.levels[0, 1:] + self.levels[0, :-1]) / 2, rows).astype("u1")

    def decode(self, codes):
        return self.levels[0, codes]


class LevelsProblem:
    def sweep(self, now, step):
        def task(chunk):
            y, count = chunk.rows, now.code_shape[1]
            codes, r = chunk.state("codes", (now.d,), "u1"), chunk.state("r", (now.d,), "f8")
            expansion = Expansion(r)
            target = y + expansion.push(y - now.decode(codes), step)
            codes[:], r[:] = now.encode(target), expansion.r
            terms = np.ones_like(target), target, np.square(y - now.decode(codes))
            whole = (np.rint(term.ravel() * UNIT) for term in terms)
            return np.array([np.bincount(codes.ravel(), term, count) for term in whole])

        return task

    def update(self, now, step, sums):
        levels = np.sort(np.where(sums[0] > 0, sums[1] / np.maximum(sums[0], 1), now.levels[0]))
        return Levels(np.tile(levels, (now.d, 1))), Fit(now.d * sums[2].sum() / sums[0].sum())

    def model(self, ended):
        return ended


@dataclass(frozen=True, kw_only=True)
class LevelsQuantiser(Quantiser):
    COMMAND = "levels"
    MODEL = Levels

    count: int = 256

    def check(self, n, d):
        pass

    def plan(self, n, d):
        return Plan(steps=self.steps or 5, mu0=0.5, max_iter=3, tol=0.0, early_rows=n)

    def memory(self, plan, rows, threads):
        return Memory(tables=0, row=9 * rows.d)

    def runs(self, setup):
        levels = np.quantile(setup.stats.rows, np.linspace(0, 1, self.count))
        yield TrainingRun("", LevelsProblem(), Levels(np.tile(levels, (setup.table.d, 1))))


@dataclass(eq=False, repr=False)
class Rounder(Encoder):
    _QUANTISER = LevelsQuantiser

    count: int = 256


@dataclass(frozen=True)
class LevelsCodec(Codec):
    USAGE = "IVFn,Levels"
    needs_lists = True

    levels: np.ndarray = trained_array()

    @classmethod
    def parse(cls, text):
        return cls() if text == "Levels" else None

    def __str__(self):
        return "Levels"

    def code_size(self, d):
        return d

    def train(self, training):
        return TrainedCodec(replace(self, levels=training.fit(LevelsQuantiser).levels.astype("f")))

    def encode(self, block):
        return Levels(self.levels).encode(block.targets)

    def to_faiss(self, d, metric, quantiser):
        core = faiss.IndexIVFPQ(quantiser, d, quantiser.ntotal, d, 8, metric)
        faiss.copy_array_to_vector(self.levels.ravel(), core.pq.centroids)
        return core

    def from_faiss(self, core):
        return replace(self, levels=faiss.vector_to_array(core.pq.centroids).reshape(-1, 256))
