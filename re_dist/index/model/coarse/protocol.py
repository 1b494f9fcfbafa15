"""What a kind of coarse quantiser says, so that the rest of the index need not know the kinds."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from re_dist.index.model.part import Part, as_float32, trained_array
from re_dist.index.model.queries import QuerySample
from re_dist.index.model.search_settings import SearchSettings
from re_dist.io.rows import Rows

Assigner = Callable[[np.ndarray], np.ndarray]

PRODUCT_WORK = 0.018  # nanoseconds for a multiply-add in a product of matrices


class ListTraining(NamedTuple):
    """The `rows` that a coarse quantiser will be given. `sample` gives a few on the driver.

    `kmeans(rows, k, name)` gives k centroids, and keeps its checkpoints under that name.
    """

    rows: Rows
    metric: str
    sample: Callable[[], np.ndarray]
    kmeans: Callable[[Rows, int, str], np.ndarray]


@dataclass(frozen=True)
class Coarse(Part):
    """Residuals are taken from the (lists, d) `centroids`, which are float32."""

    CHOSEN_FROM: ClassVar[float] = math.inf
    """The number of lists from which the automatic choice takes this kind."""

    lists: int = 0
    centroids: np.ndarray = trained_array()

    def train(self, training: ListTraining) -> Self:
        """With its centroids. Unless a kind knows better, those of k-means."""
        return replace(self, centroids=training.kmeans(training.rows, self.lists, ""))

    def rotated(self, matrix: np.ndarray) -> Self:
        """For rows that are multiplied by `matrix`, which changes none of their distances."""
        return replace(self, centroids=as_float32(self.centroids @ matrix))

    def finished(self, metric: str, queries: Callable[[], QuerySample]) -> Self:
        """With what can be made only when all else is trained. Trials search without that."""
        return self

    @property
    def joined(self) -> np.ndarray:
        """The points that the rows of each list lie around."""
        return self.centroids

    @property
    def joined_as_probed(self) -> bool:
        """Whether a row joins the list that it would probe first, as in FAISS."""
        return True

    def as_joined(self, points: np.ndarray, metric: str) -> np.ndarray:
        """Where a row's list is the nearest. Of centroids of one length, that is by direction."""
        if metric == "l2":
            return points
        lengths = np.sqrt(np.einsum("ij,ij->i", points, points, dtype=np.float64))[:, None]
        return points / np.where(lengths > 0, lengths, 1).astype(np.float32)

    @abstractmethod
    def assigner(self, metric: str) -> Assigner:
        """The function from (n, d) points to the int32 lists that they join."""

    @abstractmethod
    def to_faiss(self, metric: str) -> Any:
        """The FAISS index whose search gives the lists that a query probes."""

    def from_faiss(self, core: Any) -> Self:
        return replace(self, centroids=core.quantizer.reconstruct_n(0, self.lists))

    def probing(self, settings: SearchSettings) -> Self:
        """With those of the `settings` that its FAISS index stores."""
        return self

    def list_bytes(self, d: int) -> int:
        """Its memory for each list."""
        return 4 * d

    def search_work(self, d: int, settings: SearchSettings) -> float:
        """The nanoseconds that find a query's lists. See `SearchWork`."""
        return self.lists * (0.7 + PRODUCT_WORK * d) + 130 * settings.nprobe
