"""What a worker's rows add to one k-means step."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from re_dist.common.threads import thread_count
from re_dist.core.schedule import Step
from re_dist.core.sharded import Chunk, PiecewiseTask
from re_dist.quantisers.kmeans.assigners import Assigner
from re_dist.quantisers.kmeans.kernels import Data, Tables, relabel
from re_dist.quantisers.kmeans.parameters import Parameters
from re_dist.quantisers.kmeans.statistics import Accumulator, Statistics
from re_dist.vectors.expansion import DEPTH
from re_dist.vectors.normalisation import Normalisation
from re_dist.vectors.simd.lanes import padded
from re_dist.vectors.statistics import within
from re_dist.vectors.sums import Units
from re_dist.vectors.tables import for_kernel


@dataclass(frozen=True)
class Sweep(PiecewiseTask):
    """Hands each chunk to the `assigner`, and gathers its sums for these `ranges` of clusters."""

    now: Parameters
    step: Step
    assigner: Assigner
    normalisation: Normalisation
    units: Units
    stores_residuals: bool
    heaviest: float  # of the rows' weights
    sample: np.ndarray  # the ascending numbers of the rows whose labels the driver needs
    ranges: list[slice]

    @property
    def pieces(self) -> int:
        return len(self.ranges)

    def over(self, chunks: Iterable[Chunk]) -> Iterator[Statistics]:
        tables = self._tables()
        sums = Accumulator(self.now, self.units, thread_count(), len(self.sample))
        for chunk in chunks:
            data, here = self._data(chunk), within(self.sample, chunk)
            if self.now.successors is not None:
                relabel(data.labels, self.now.successors)
            self.assigner.sweep(data, tables, list(sums.by_thread))
            sums.sample_labels[here] = data.labels[self.sample[here] - chunk.start, 0]
            del chunk, data  # before the next is read
        return sums.pieces(self.ranges, self.assigner.RELATIVE)

    def _data(self, chunk: Chunk) -> Data:
        width, dtype = padded(self.now.centroids.shape[1]), self.normalisation.dtype
        return Data(
            self.normalisation.stored(chunk.rows),
            chunk.state("labels", (DEPTH,), np.int32),
            chunk.state("r", (width,), dtype) if self.stores_residuals else np.empty((0, 0), dtype),
            np.empty(0) if chunk.weights is None else chunk.weights / self.heaviest,
        )

    def _tables(self) -> Tables:
        now, dtype = self.now, self.normalisation.dtype
        averages, cuts, penalties = now.history.averages, now.cuts, now.balance.penalties
        centroids = for_kernel(now.centroids, dtype)
        return Tables(
            centroids,
            centroids if averages is now.centroids else for_kernel(averages, dtype),
            (self.step.alpha * now.history.blend).astype(dtype),
            self.step.alpha,
            self.step.p,
            cuts.slots(len(centroids)),
            centroids[:0] if cuts.directions is None else for_kernel(cuts.directions, dtype),
            np.empty(0, dtype) if cuts.offsets is None else cuts.offsets.astype(dtype),
            np.zeros(len(centroids), "f") if penalties is None else penalties.astype("f"),
            now.balance.robust_scale,
        )
