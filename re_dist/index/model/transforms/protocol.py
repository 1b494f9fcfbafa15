"""What a kind of transform says, so that the rest of the index need not know the kinds."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import faiss
import numpy as np

from re_dist.index.model.codecs.protocol import Codec
from re_dist.index.model.part import Part
from re_dist.index.model.queries import QuerySample


class TransformTraining(NamedTuple):
    """Float64 `rows`, and `queries`, as they reach a transform. It may add to the `report`."""

    rows: np.ndarray
    metric: str
    queries: Callable[[], QuerySample]
    report: dict[str, Any]
    has_queries: bool = False  # the user's own


@dataclass(frozen=True)
class Transform(Part):
    """It is fitted on the driver, before the lists. `d` is always the dimension that reaches it."""

    def fit(self, training: TransformTraining) -> Self:
        return self

    @abstractmethod
    def apply(self, rows: np.ndarray) -> np.ndarray: ...

    def apply_to_queries(self, queries: np.ndarray) -> np.ndarray:
        """What its FAISS object does. If that is not `apply`, FAISS's own `add` is wrong."""
        return self.apply(queries)

    def apply_in_training(self, rows: np.ndarray) -> np.ndarray:
        """To the float64 rows that later parts are trained on. It may return `rows` itself."""
        return self.apply(rows)

    @abstractmethod
    def to_faiss(self, d: int) -> Any:
        """The trained `VectorTransform`."""

    def width(self, d: int) -> int:
        """The dimensions that it gives."""
        return d

    def keeps_distances(self, d: int) -> bool:
        """Whether it is linear, and changes no length."""
        return False

    def dropped(self, rows: np.ndarray) -> np.ndarray | None:
        """The part of each row that it leaves out, if it leaves out any."""
        return None

    def suits(self, codec: Codec) -> bool:
        """Whether a factory string may have both."""
        return True

    def fault(self, d: int, metric: str, codec: Codec) -> str | None:
        """Why it cannot be trained, if it cannot."""
        return None

    def model_bytes(self, d: int) -> int:
        """Unless a kind knows better, those of a matrix."""
        return 4 * d * self.width(d)


def with_arrays(transform: Any, **arrays: np.ndarray) -> Any:
    """A FAISS transform, trained by filling in its fields."""
    for name, values in arrays.items():
        faiss.copy_array_to_vector(values.reshape(-1), getattr(transform, name))
    transform.is_trained = True
    return transform
