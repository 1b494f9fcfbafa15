"""`re_dist.KMeans`."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.metrics.pairwise import euclidean_distances

from re_dist.io.rows import Rows
from re_dist.quantisers.encoding import as_trained
from re_dist.quantisers.estimator import Estimator
from re_dist.quantisers.kmeans.model import Clusters
from re_dist.quantisers.kmeans.quantiser import check_kmeans, train_kmeans
from re_dist.quantisers.score import Score
from re_dist.quantisers.settings import KMeansSettings
from re_dist.vectors.frame import working_type


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
    """k-means by residual expansion. X is an array, a data frame, or one or more paths.

    The parameters are the flags of `re-dist kmeans`, and docs/python.md lists them. After `fit`:

    - `cluster_centers_`: (k, d), float64 for float64 rows and otherwise float32.
    - `labels_` and `inertia_`: exact, for every row. After `preset="fast"`, `sample=` or a fit on
      files, they are computed when first read, so X must stay as it is until then.
    - `error_`: the mean squared error a row; `n_iter_`; and `report_`, as in report.json.
    """

    _COMMAND = "kmeans"
    _NAMES: ClassVar = {"k": "n_clusters", "n_init": "n_init"}

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "auto",
        n_init: int | str = "auto",
        preset: str = "balanced",
        steps: int | None = None,
        mu0: float | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        search: str = "auto",
        pure: bool = False,
        metric: str = "l2",
        sample: int | None = None,
        random_state: Any = None,
        column: str | None = None,
        workers: int | None = None,
        address: str | None = None,
        threads: int | None = None,
        worker_memory: int | str | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.preset = preset
        self.steps = steps
        self.mu0 = mu0
        self.max_iter = max_iter
        self.tol = tol
        self.search = search
        self.pure = pure
        self.metric = metric
        self.sample = sample
        self.random_state = random_state
        self.column = column
        self.workers = workers
        self.address = address
        self.threads = threads
        self.worker_memory = worker_memory
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        runs: Any = 1 if self.n_init == "auto" else self.n_init
        settings = KMeansSettings(k=self.n_clusters, n_init=runs, **self._shared_settings())
        rows = self._rows(X, sample_weight, fitting=True)
        check_kmeans(settings, rows.n, rows.d)
        score = self._train(
            rows,
            settings,
            lambda job: train_kmeans(job, rows, settings, keep_labels=rows.in_memory),
        ).score
        self._unlabelled: Rows | None = rows
        if score.codes and score.rows == rows.n:
            self._label(score)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """(n,) int32: each row's nearest centroid."""
        return self._codes(X)

    def transform(self, X: Any) -> np.ndarray:
        """(n, k) Euclidean distances to the centroids."""
        rows = as_trained(self._rows(X), self._model(), self.report_["settings"]["metric"])
        dtype = working_type(rows.dtype, self.cluster_centers_.dtype)
        centre = np.median(self.cluster_centers_, axis=0).astype(dtype)
        return euclidean_distances(rows.read(0, rows.n) - centre, self.cluster_centers_ - centre)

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
        if rows is not None and rows.in_memory:  # a pickle must not carry the training data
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

    def _model(self) -> Clusters:
        return Clusters(np.asarray(self.cluster_centers_))

    def _adopt(self, model: Clusters, report: dict[str, Any]) -> None:
        super()._adopt(model, report)
        self.cluster_centers_ = model.centroids
        self._n_features_out = len(model.centroids)
