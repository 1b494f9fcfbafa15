"""`re_dist.KMeans`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.metrics.pairwise import euclidean_distances

from re_dist.core.sharded import BLOCK
from re_dist.core.threads import spans
from re_dist.io.rows import Rows
from re_dist.quantisers.estimator import Estimator, is_held
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.protocol import Model
from re_dist.quantisers.score import Score
from re_dist.vectors.frame import working_type


@dataclass(eq=False, repr=False)
class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
    """k-means by residual expansion. X is an array, a data frame, or one or more paths.

    The parameters are the flags of `re-dist kmeans`, and docs/python.md lists them. After `fit`:

    - `cluster_centers_`: (k, d), float64 for float64 rows and otherwise float32.
    - `labels_` and `inertia_`: exact, for every row. After `preset="fast"`, `sample=` or a fit on
      files, they are computed when first read, so X must stay as it is until then.
    - `error_`: the mean squared error a row; `n_iter_`; and `report_`, as in report.json.
    """

    _QUANTISER = KMeansQuantiser
    _RENAMED: ClassVar = {"k": "n_clusters", "centroids": "cluster_centers"}

    n_clusters: int = 8
    _: KW_ONLY
    n_init: int | str = "auto"
    balance: bool = False

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        runs = 1 if self.n_init == "auto" else self.n_init
        quantiser = self._quantiser(k=self.n_clusters, n_init=runs)
        rows = self._rows(X, sample_weight, fitting=True)
        score = self._train(quantiser, rows, keep_codes=is_held(rows)).score
        self._unlabelled: Rows | None = rows
        if score.codes and score.rows == rows.n:
            self._label(score)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """(n,) int32: each row's nearest centroid."""
        return self._codes(X)

    def transform(self, X: Any) -> np.ndarray:
        """(n, k) Euclidean distances to the centroids."""
        rows = self._rows(X)
        rows = self._stored().as_trained(rows)
        dtype = working_type(rows.dtype, self.cluster_centers_.dtype)
        centre = np.median(self.cluster_centers_, axis=0).astype(dtype)
        centroids = self.cluster_centers_ - centre
        distances = np.empty((rows.n, len(centroids)), dtype)
        for span in spans(rows.n, BLOCK):
            block, found = rows.read(span.start, span.stop), distances[span]
            found[:] = euclidean_distances(block - centre, centroids)
            # That works by products, which lose the digits of the shortest distances.
            nearest = found.argmin(axis=1)
            gaps = np.subtract(block, self.cluster_centers_[nearest], dtype=np.float64)
            found[np.arange(len(block)), nearest] = np.linalg.norm(gaps, axis=1)
        return distances

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the sum of squared distances to the nearest centroids."""
        return -float(self._measure(self._rows(X, sample_weight), keep_codes=False).error)

    @property
    def labels_(self) -> np.ndarray:
        return self._labelled()[0]

    @property
    def inertia_(self) -> float:
        report = getattr(self, "report_", {})
        return report["inertia"] if "inertia" in report else self._labelled()[1]

    def __getstate__(self) -> dict[str, Any]:
        rows = getattr(self, "_unlabelled", None)
        if rows is not None and is_held(rows):  # a pickle must not carry the training data
            self._labelled()
        return super().__getstate__()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _labelled(self) -> tuple[np.ndarray, float]:
        if (rows := getattr(self, "_unlabelled", None)) is not None:
            self._label(self._measure(rows, keep_codes=True))
        if not hasattr(self, "_labels"):
            raise AttributeError("labels belong to the rows of a fit; call `fit` or `predict`")
        return self._labels, self.report_["inertia"]

    def _label(self, score: Score) -> None:
        self._labels, self._unlabelled = np.concatenate(score.codes), None
        self.report_["inertia"] = float(score.error)

    def _adopt(self, model: Model, report: dict[str, Any]) -> None:
        super()._adopt(model, report)
        self._n_features_out = model.books[1]
