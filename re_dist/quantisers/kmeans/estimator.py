"""`re_dist.KMeans`."""

import copy
import warnings
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.utils import check_random_state

from re_dist.common.bfloat16 import widened
from re_dist.common.checks import require_choice
from re_dist.common.threads import spans
from re_dist.core.sharded import BLOCK
from re_dist.engine.job import open_job
from re_dist.engine.resources import Resources
from re_dist.engine.shard import READ_BYTES, read_chunk, whole_blocks
from re_dist.errors import Arg, BadSetting, keywords_of
from re_dist.io.arrays import ArrayRows
from re_dist.io.files import FileRows
from re_dist.io.rows import Rows
from re_dist.io.sparse import SparseRows
from re_dist.io.storage.location import logged_out
from re_dist.io.subset import sample_of
from re_dist.quantisers.estimator import Estimator, dense_start, is_held
from re_dist.quantisers.kmeans.labels import FittedFiles, PendingLabels
from re_dist.quantisers.kmeans.online import Summary
from re_dist.quantisers.kmeans.plan import pool_rows
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from re_dist.quantisers.protocol import Model, Quantiser
from re_dist.quantisers.score import Score
from re_dist.vectors.normalisation import working_type
from re_dist.vectors.refill import distinct

KEPT_LABELS = 1 << 24
"""A fit on files keeps the labels of so many rows. More spare a pass, and take 4 bytes each."""
CALLED_STARTS = 10
"""For a callable `init` and `n_init="auto"`, as in scikit-learn."""


@dataclass(eq=False, repr=False)
class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
    """k-means clustering by residual expansion, with the interface of scikit-learn's `KMeans`.

    A run takes some *expanded* steps, which push rows away from their centroids to escape poor
    minima, and then some *plain* steps of Lloyd's algorithm. A setting that is `None` follows from
    the preset and the size of the data, and `report_["plan"]` shows what it came to.

    Every method takes `X`, which is n rows of d dimensions, with d up to 65,536. It is never
    changed, and results are always NumPy arrays. It may be:

    - A NumPy array, or a pandas or Polars frame, which is read where it lies if its type and layout
      allow. So is bfloat16; the other types of `ml_dtypes` are widened to float32 once, exactly.
    - A PyTorch tensor or a list of them, which is copied to the CPU if it is on another device.
    - A SciPy sparse matrix or a sparse tensor. Each pass makes about 128 MB of it dense at a time,
      and at least 4,096 rows, so it saves memory but not time.
    - One or more paths, or a Ray Dataset, which the workers read a range at a time.

    The values may spread over 10³⁶, or 10¹⁴⁰ in float64. Rows in memory stay in this process unless
    you pass `workers` or `address`, even where `RAY_ADDRESS` is set.

    Args:
        n_clusters: k, the number of centroids, from 1 to 1,048,576 and at most the number of rows.
            With fewer distinct rows than that, centroids repeat and a warning says so.
        init: How to start. `"auto"` uses k-means++ where that is cheap, and otherwise random rows.
            `"random"` and `"k-means++"` (for k up to 16,384) force one or the other. A (k, d) array
            is refined by plain steps and keeps its order, so most rows keep their labels; give
            `steps` or `mu0` to expand from it instead. A function
            `init(X, n_clusters, random_state)` is called `n_init` times, with a sample of `X` if
            that is in files, and each answer is refined.
        n_init: The number of runs, of which the best is kept. `"auto"` is one run, or ten if `init`
            is a function. More are rarely needed, since a run moves centroids between clusters.
        preset: `"fast"`, `"balanced"` or `"best"`. Each takes longer and ends at a lower error.
        steps: The number of expanded steps. 0 runs Lloyd's algorithm alone.
        mu0: μ at the first step, from 0.0001 to 1. A lower value pushes harder, and needs more
            steps. The default is 0.5, or down to 0.3 in long runs.
        max_iter: The most plain steps to take after the expanded ones.
        tol: The plain steps end when the error falls by less than this share. The default is 10⁻⁶,
            or 0 with `steps=0` or `pure`.
        metric: `"l2"` is Euclidean distance. `"cosine"` scales rows and centroids to length 1, and
            refuses a zero row. `"ip"` does the same but weighs each row by its length, which
            maximises the summed inner product. Errors are those of the scaled rows.
        sample: Train on this many rows, drawn from all over the input, and by their weights if
            they have any. The default is every row.
        balance: Train the centroids as the lists of an index, for a short scan and not for the
            least error. It cannot be combined with `pure`, `n_init` or `partial_fit`.
        search: `"auto"` compares a row only with likely centroids while training. `"exact"` makes
            every step a full FAISS search. The labels that you get are exact either way.
        pure: Run the paper's algorithm alone: it stores each row's residual, compares every row
            with every centroid, and moves no centroid between clusters.
        random_state: An integer gives the same result every time, and the same as `--seed`. A
            `RandomState` is accepted too. By default each fit differs.
        column: The column or dataset that holds the vectors, where `X` is a file or a frame.
        workers: The number of Ray workers. By default the work is done in this process.
        address: The Ray cluster to join, as `"HOST:6379"` or `"auto"`. The default is
            `RAY_ADDRESS`, or else a private Ray for `workers`. After `ray.init`, that Ray is used
            and left running.
        threads: The cores for each worker, or for this process. By default the free cores are
            shared among the workers. The result does not depend on it.
        worker_memory: The most that a worker may hold, in bytes or as text such as `"4GB"`. Rows
            that do not fit are streamed. The default is the worker's share of 60% of its node's
            memory.
        verbose: If true, each step is printed to stderr.
        algorithm: `"lloyd"` or `"elkan"`. It is accepted for scikit-learn's sake, and has no
            effect.
        copy_x: It is accepted for scikit-learn's sake, and has no effect.

    Attributes:
        cluster_centers_: The (k, d) centroids, in float64 if the rows are, and otherwise float32.
        labels_: The (n,) nearest centroid of every training row. After a fit on files with `sample`
            or with over 16,777,216 rows, they are computed when first used, and refused if the
            files have changed. Until then `labels_` is an object that acts as the array, and
            `np.asarray` gives the array itself.
        inertia_: The weighted sum of squared distances from every training row to its centroid. It
            is exact, and is computed late in the same cases as `labels_`.
        error_: The weighted mean squared error of a row. After a fit on files with `sample`, it is
            that of the sample.
        n_features_in_: d, the dimension of the rows.
        feature_names_in_: The names of the columns, if `X` was a data frame of numbers.
        n_iter_: The number of steps taken, both expanded and plain.
        report_: The settings, history and timings of the run, as in `report.json`.
    """

    _QUANTISER = KMeansQuantiser
    _RENAMED: ClassVar[dict[str, str]] = {"k": "n_clusters", "centroids": "cluster_centers"}

    n_clusters: int = 8
    _: KW_ONLY
    n_init: int | str = "auto"
    balance: bool = False
    algorithm: str = "lloyd"  # these two are scikit-learn's, and change nothing
    copy_x: bool = True

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Train the centroids.

        Args:
            X: The (n, d) rows, in any form that `KMeans` lists.
            y: Ignored. It is there for scikit-learn's pipelines.
            sample_weight: The (n,) weights of the rows, which are 0 or more. By default all are 1.

        Returns:
            This estimator, fitted.

        Raises:
            InputError: If a setting or a row cannot be used, such as a row with a NaN.
            JobError: If the cluster fails beyond recovery.
        """
        require_choice("algorithm", self.algorithm, ("lloyd", "elkan"))
        rows = self._rows(X, sample_weight, fitting=True)
        kept = is_held(rows) or rows.n <= KEPT_LABELS
        score = self._train(self._starts(rows), rows, keep_codes=kept).score
        if score.rows < rows.n and is_held(rows):  # the caller may change them afterwards
            score = self._measure(rows, keep_codes=True)
            self.error_ = self.report_["error"] = score.mean
            self.report_["error_rows"] = score.rows
        self._unlabelled: Rows | FittedFiles | None = rows
        if score.rows == rows.n:
            self._note(score)
        if self._unlabelled and isinstance(rows, FileRows):
            self._unlabelled = FittedFiles.of(rows, self.column).known_as(rows)
        self._weights = self._shares(rows, score)
        idle = np.count_nonzero(self._weights == 0)
        if idle and len(distinct(self.cluster_centers_)) == self.n_clusters:  # else it has warned
            said = f"{idle:,} of the {self.n_clusters:,} clusters ended with no rows"
            warnings.warn(f"{said}; lower n_clusters", ConvergenceWarning, stacklevel=2)
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Update the centroids with one more batch of rows.

        The first batch is trained as by `fit`, so it needs k rows or more. After that, each row
        joins its nearest centroid, which stays the weighted mean of all its rows. Two clusters
        merge wherever splitting a third gains more, which changes what their labels mean.
        `labels_`, `inertia_` and `error_` then describe the last batch.

        It also goes on from `fit`, `load` or a pickle. Clusters whose sizes are not known, as in a
        model from the command line, count as equal. Later batches are absorbed in this process. If
        the rows can be read twice, pass their paths to `fit`, which streams them and ends lower.

        Args:
            X: The (n, d) rows, in any form that `KMeans` lists.
            y: Ignored. It is there for scikit-learn's pipelines.
            sample_weight: The (n,) weights of the rows, which are 0 or more. By default all are 1.

        Returns:
            This estimator, updated.
        """
        if self.balance:
            raise BadSetting(
                Arg("balance") + " needs all the rows at once", "call `fit`", "leave it out"
            )
        if not hasattr(self, "cluster_centers_"):
            self.fit(X, y, sample_weight)._labelled()  # the caller may reuse its buffer
            return self
        given, stored = self._rows(X, sample_weight), self._stored()
        rows, centroids = stored.as_trained(given), np.asarray(self.cluster_centers_)
        summary = Summary(centroids, self._weights_so_far())
        with keywords_of(type(self)), open_job(Resources(threads=self.threads, local=True)):
            for span in spans(rows.n, whole_blocks(READ_BYTES, rows)):
                chunk = read_chunk(rows, span.start, span.stop, {})
                weights = np.ones(chunk.n) if chunk.weights is None else chunk.weights
                summary = summary.absorb(widened(chunk.rows), weights, stored.metric != "l2")
        self.cluster_centers_: np.ndarray = summary.centroids
        self._weights = summary.weights
        score = self._measure(given, keep_codes=True)
        used = self.report_["rows_used"] + rows.n
        report = self.report_ | {"rows_used": used, "error": score.mean, "error_rows": rows.n}
        report.pop("inertia", None)
        self._adopt(self._stored().model, report | {"weights": summary.weights.tolist()})
        self._note(score)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Train the centroids, and label the same rows.

        Args:
            X: The (n, d) rows, in any form that `KMeans` lists.
            y: Ignored. It is there for scikit-learn's pipelines.
            sample_weight: The (n,) weights of the rows, which are 0 or more. By default all are 1.

        Returns:
            The (n,) int32 number of each row's nearest centroid.
        """
        return np.asarray(self.fit(X, y, sample_weight).labels_)

    def predict(self, X: Any) -> np.ndarray:
        """Label rows by an exact search of the centroids.

        Args:
            X: The (n, d) rows, in any form that `KMeans` lists.

        Returns:
            The (n,) int32 number of each row's nearest centroid.
        """
        return self._codes(X)

    def transform(self, X: Any) -> np.ndarray:
        """Measure the distance from each row to every centroid.

        Args:
            X: The (n, d) rows, in any form that `KMeans` lists.

        Returns:
            The (n, k) Euclidean distances, not squared.
        """
        rows = self._rows(X)
        rows = self._stored().as_trained(rows)
        dtype = working_type(rows.dtype, self.cluster_centers_.dtype)
        centre = np.median(self.cluster_centers_, axis=0).astype(np.float64)
        centroids = self.cluster_centers_ - centre
        distances = np.empty((rows.n, len(centroids)), dtype)
        for span in spans(rows.n, BLOCK):
            with keywords_of(type(self)):
                block = rows.read(span.start, span.stop)
            found = euclidean_distances(block - centre, centroids)
            # That works by products, which lose the digits of the shortest distances.
            nearest = found.argmin(axis=1)
            gaps = np.subtract(block, self.cluster_centers_[nearest], dtype=np.float64)
            found[np.arange(len(block)), nearest] = np.linalg.norm(gaps, axis=1)
            distances[span] = found
        return distances

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Measure how well the centroids fit some rows. Higher is better.

        Args:
            X: The (n, d) rows, in any form that `KMeans` lists.
            y: Ignored. It is there for scikit-learn's pipelines.
            sample_weight: The (n,) weights of the rows, which are 0 or more. By default all are 1.

        Returns:
            Minus the weighted sum of squared distances to the nearest centroids.
        """
        return -float(self._measure(self._rows(X, sample_weight), keep_codes=False).error)

    def __getattr__(self, name: str) -> Any:
        """Results that are not yet attributes. `dir` does not list them, so no display asks."""
        rows = self.__dict__.get("_unlabelled")
        if rows is None or name not in ("labels_", "inertia_"):
            if name == "labels_":
                raise AttributeError("labels_ belong to the rows of a fit; call `fit` or `predict`")
            return object.__getattribute__(self, name)
        if name == "labels_":
            return PendingLabels(rows.n, self._labels_of_this_fit())
        return getattr(self._labelled(), name)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        rows = state.get("_unlabelled")
        return state | {"_unlabelled": logged_out(rows)} if rows else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 kept its labels under another name, and its inertia in the report alone.

        It and 0.2.0 kept the readers of a fit's files, and no fingerprint of them.
        """
        super().__setstate__(state)
        if isinstance(rows := state.get("_unlabelled"), FileRows):
            names = rows.parts[0].columns  # the default choice of columns may have changed
            named = None if "," in "".join(names) else ",".join(names) or None
            self._unlabelled = FittedFiles.of(rows, self.column or named)
        labels = self.__dict__.pop("_labels", None)
        if labels is not None and self._unlabelled is None:
            self.labels_ = labels
        if "inertia" in state.get("report_", ()):
            self.__dict__.setdefault("inertia_", self.report_["inertia"])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _starts(self, rows: Rows) -> list[Quantiser[Any]]:
        """One quantiser, or one for each answer of a callable `init`."""
        if not callable(self.init):
            runs = 1 if self.n_init == "auto" else self.n_init
            quantiser = self._quantiser(k=self.n_clusters, n_init=runs)
            if runs != 1 and not isinstance(quantiser.init, str):
                said = f"n_init={runs} has no effect: a start that is given is run once"
                warnings.warn(said, RuntimeWarning, stacklevel=3)
            return [quantiser]
        runs = CALLED_STARTS if self.n_init == "auto" else self.n_init
        quantiser = self._quantiser(k=self.n_clusters, n_init=runs, init="auto")
        with keywords_of(type(self)):
            quantiser.check(rows.n, rows.d)
        if isinstance(rows, ArrayRows | SparseRows):
            seen = rows.values
        else:
            some = sample_of(rows, pool_rows(self.n_clusters), quantiser.seed, window=1)
            with keywords_of(type(self)):
                seen = some.read(0, some.n)
        rng = check_random_state(quantiser.seed % 2**32)
        starts = (self.init(seen, self.n_clusters, random_state=rng) for _ in range(int(runs)))
        return [replace(quantiser, init=dense_start(start)) for start in starts]

    def _labelled(self) -> Self:
        if (rows := getattr(self, "_unlabelled", None)) is not None:
            with keywords_of(type(self)):
                rows = rows.open() if isinstance(rows, FittedFiles) else rows
            self._note(self._measure(rows, keep_codes=True))
        return self

    def _labels_of_this_fit(self) -> Any:
        """A function that gives them, even after another fit."""
        then = copy.copy(self)
        then._unlabelled = self._unlabelled  # with its login, which a copy drops
        return lambda: (self if self.report_ is then.report_ else then)._labelled().labels_

    def _note(self, score: Score) -> None:
        """From a score of all the rows. What the user has assigned stays."""
        self.report_["inertia"] = float(score.error)
        self.__dict__.setdefault("inertia_", float(score.error))
        if score.codes:
            self.__dict__.setdefault("labels_", np.concatenate(score.codes))
            self._unlabelled = None

    def _shares(self, rows: Rows, score: Score) -> np.ndarray:
        """The weight of each cluster's rows, or even shares where their labels are not known."""
        k, total = len(self.cluster_centers_), float(score.weight) / score.rows * rows.n
        if self._unlabelled is not None:
            return np.full(k, total / k)
        weights = np.bincount(self.labels_, rows.weights(0, rows.n), k)
        return weights * (total / weights.sum())

    def _weights_so_far(self) -> np.ndarray:
        k = len(self.cluster_centers_)
        weights = getattr(self, "_weights", self.report_.get("weights", ()))
        even = np.full(k, self.report_["rows_used"] / k)
        return np.asarray(weights, np.float64) if len(weights) == k else even

    def _adopt(self, model: Model, report: dict[str, Any]) -> None:
        super()._adopt(model, report)
        self._n_features_out = model.code_shape[1]
        for name in ("labels_", "inertia_"):
            self.__dict__.pop(name, None)
        if "inertia" in report:
            self.inertia_ = report["inertia"]
