"""What the estimators share: reading X, running a job, saving and loading."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from re_dist.common.bfloat16 import is_bfloat16
from re_dist.core.loop import Record
from re_dist.engine.job import open_job
from re_dist.engine.resources import Resources
from re_dist.errors import InputError, keywords_of
from re_dist.io.columns import built_columns, columns_as_built
from re_dist.io.inputs import is_stored, open_rows
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.io.tensors import untensored
from re_dist.quantisers.protocol import Model, Quantiser
from re_dist.quantisers.score import Measure, Score
from re_dist.quantisers.stored import StoredModel, read_model, write_model
from re_dist.quantisers.trainer import Trained, train

_ACCEPTED: dict[str, Any] = {
    "dtype": [np.float64, np.float32, np.float16, np.uint8, np.int8],
    "accept_sparse": "csr",
    "ensure_all_finite": False,  # rows are checked as they are read, and a bad one is named
}


@dataclass(eq=False, repr=False, kw_only=True)
class Estimator(BaseEstimator):
    """A subclass adds its quantiser's own settings as fields. The model's arrays become NAME_."""

    _QUANTISER: ClassVar[type[Quantiser[Any]]]
    _RENAMED: ClassVar[dict[str, str]] = {}
    """The settings and arrays that it knows by other names."""

    init: Any = "auto"
    preset: str = "balanced"
    steps: int | None = None
    mu0: float | None = None
    max_iter: int | None = None
    tol: float | None = None
    search: str = "auto"
    pure: bool = False
    metric: str = "l2"
    sample: int | None = None
    random_state: Any = None
    column: str | None = None
    workers: int | None = None
    address: str | None = None
    threads: int | None = None
    worker_memory: int | str | None = None
    verbose: int = 0

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fitted model as the command line does, for `load` or `re-dist encode`.

        The folder holds .npy arrays and `report.json`. It holds no pickle, plot or labels.

        Args:
            folder: A folder on a disk, or an `s3://` or `gs://` prefix.
            overwrite: Replace a finished result that is already there.
        """
        check_is_fitted(self)
        with keywords_of(self.save), OutputFolder(folder, overwrite=overwrite) as output:
            write_model(output, self._stored().model)
            output.publish(self._full_report())

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """Open a model that `save` or the command line wrote.

        Args:
            folder: A folder on a disk, or an `s3://` or `gs://` prefix.

        Returns:
            A fitted estimator, with the settings that it was trained with.

        Raises:
            InputError: If the folder holds no model, or one of another kind.
        """
        stored = read_model(folder)
        report = stored.report
        if report["command"] != cls._QUANTISER.COMMAND:
            raise InputError(
                f"holds a `{report['command']}` model, not a {cls.__name__}", at=folder
            )
        settings = {cls._RENAMED.get(key, key): value for key, value in report["settings"].items()}
        if settings["init"].startswith("given"):
            settings["init"] = "auto"
        known = {each.name: settings[each.name] for each in fields(cls) if each.name in settings}
        estimator = cls(random_state=settings["seed"], **known)
        estimator._adopt(stored.model, report)
        if report.get("feature_names"):
            estimator.feature_names_in_ = np.array(report["feature_names"], object)
        return estimator

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _quantiser(self, **own: Any) -> Quantiser[Any]:
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        own.setdefault("init", dense_start(self.init))
        with keywords_of(type(self)):
            return self._QUANTISER.taken_from(self, seed=int(seed), **own)

    def _full_report(self) -> dict[str, Any]:
        names = getattr(self, "feature_names_in_", None)
        return self.report_ | {"feature_names": None if names is None else list(names)}

    def _stored(self) -> StoredModel:
        kind = self._QUANTISER
        arrays = (getattr(self, self._attribute(each.name)) for each in fields(kind.MODEL))
        return StoredModel(
            kind, kind.MODEL(*(a if a is None else np.asarray(a) for a in arrays)), self.report_
        )

    def _adopt(self, model: Model, report: dict[str, Any]) -> None:
        self.report_ = report
        self.n_features_in_ = model.d
        self.n_iter_ = len(report["history"])
        self.error_ = report["error"]
        for each in fields(model):
            setattr(self, self._attribute(each.name), getattr(model, each.name))

    def _attribute(self, array: str) -> str:
        return f"{self._RENAMED.get(array, array)}_"

    def _rows(self, X: Any, weights: Any = None, *, fitting: bool = False) -> Rows:
        """Numeric arrays and frames get scikit-learn's checks, and its record of column names."""
        if not fitting:
            check_is_fitted(self)
        if is_stored(X) or (hasattr(X, "columns") and self._is_table(X, fitting)):
            with keywords_of(type(self)):
                if fitting:
                    self.__dict__.pop("feature_names_in_", None)
                    return open_rows(X, column=self.column, weights=weights)
                remedy = "give them those names, or pass their values as an array"
                column = columns_as_built(self._full_report(), X, usual=self.column, remedy=remedy)
                return open_rows(X, column=column, weights=weights, need_ids=False)
        try:
            if is_bfloat16(getattr(X := untensored(X), "dtype", None)):  # unknown to scikit-learn
                validate_data(self, X.view(np.float16), reset=fitting, **_ACCEPTED)
            else:
                X = validate_data(self, X, reset=fitting, **_ACCEPTED)
        except ValueError as error:
            raise InputError(str(error)) from error
        return open_rows(X, weights=weights)

    def _is_table(self, frame: Any, fitting: bool) -> bool:
        """Whether a frame's columns are chosen as a file's are, and not all taken in order."""
        if self.column or not _is_numeric(frame):
            return True
        if fitting or hasattr(self, "feature_names_in_") or not built_columns(self.report_):
            return False
        return all(isinstance(name, str) for name in getattr(frame, "column_names", frame.columns))

    def _train(
        self, quantisers: Sequence[Quantiser[Any]], rows: Rows, *, keep_codes: bool = False
    ) -> Trained:
        """Adopt the model of whichever quantiser ends lowest."""
        with keywords_of(type(self)):
            for quantiser in quantisers:
                quantiser.check(rows.n, rows.d)  # before Ray starts
        resources = self._resources().for_arrays() if is_held(rows) else self._resources()
        observe = _log if self.verbose else None
        with keywords_of(type(self)), open_job(resources, observe=observe) as job:
            attempt = partial(train, job, rows, keep_codes=keep_codes, warning=ConvergenceWarning)
            ends = ((attempt(each, f"fit-{i}"), each) for i, each in enumerate(quantisers))
            trained, quantiser = min(ends, key=lambda end: end[0].score.error)
        report = {
            "command": quantiser.COMMAND,
            "settings": quantiser.as_json(),
            "input": rows.describe(),
        }
        self._adopt(trained.model, report | trained.report() | {"timings": job.timings})
        return trained

    def _measure(self, rows: Rows, *, keep_codes: bool) -> Score:
        """Rows in memory are searched here: sending them to workers would cost more."""
        stored, here = self._stored(), Resources(threads=self.threads, local=True)
        resources = here if is_held(rows) else self._resources()
        rows = stored.as_trained(rows)
        with keywords_of(type(self)), open_job(resources) as job, job.load(rows, state=0) as table:
            return table.total(Measure(stored.model, keep_codes))

    def _codes(self, X: Any) -> np.ndarray:
        return np.concatenate(self._measure(self._rows(X), keep_codes=True).codes)

    def _resources(self) -> Resources:
        return Resources(self.workers, self.address, self.threads, self.worker_memory)


class Encoder(Estimator):
    """An estimator whose codes are several small numbers a row."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train the codebooks.

        Args:
            X: The (n, d) rows, in any form that `KMeans` lists. There must be 2^bits or more.
            y: Ignored. It is there for scikit-learn's pipelines.

        Returns:
            This estimator, fitted.

        Raises:
            InputError: If a setting or a row cannot be used, such as a row with a NaN.
            JobError: If the cluster fails beyond recovery.
        """
        self._train([self._quantiser()], self._rows(X, fitting=True))
        return self

    def encode(self, X: Any) -> np.ndarray:
        """Compress rows into codes.

        Args:
            X: The (n, d) rows, in any form that `KMeans` lists.

        Returns:
            The (n, m) uint8 codes, with one number for each codebook, whatever the bits.
        """
        return self._codes(X)

    def decode(self, codes: Any) -> np.ndarray:
        """Turn codes back into approximate rows.

        Args:
            codes: The (n, m) integers from `encode`. An ordered `RQ` also takes their first
                columns.

        Returns:
            The (n, d) rows that the codes stand for.
        """
        check_is_fitted(self)
        codes, model = np.asarray(untensored(codes)), self._stored().model
        m, size = model.code_shape
        if (
            codes.ndim != 2
            or codes.shape[1] not in self._lengths(m)
            or codes.dtype.kind not in "iu"
        ):
            raise InputError(
                f"codes must be integers of shape (n, {m}), not {codes.dtype} {codes.shape}"
            )
        if codes.size and not 0 <= int(codes.min()) <= int(codes.max()) < size:
            raise InputError(f"codes must be from 0 to {size - 1}")
        return model.decode(codes)

    def score(self, X: Any, y: Any = None) -> float:
        """Measure how well the codebooks fit some rows. Higher is better.

        Args:
            X: The (n, d) rows, in any form that `KMeans` lists.
            y: Ignored. It is there for scikit-learn's pipelines.

        Returns:
            Minus the sum of squared errors between the rows and their decoded codes.
        """
        return -float(self._measure(self._rows(X), keep_codes=False).error)

    def _lengths(self, m: int) -> range:
        """Those of the codes that can be decoded."""
        return range(m, m + 1)


def is_held(rows: Rows) -> bool:
    """Whether the caller passed the values themselves, and not where they are stored."""
    return rows.in_memory or rows.inflates


def dense_start(start: Any) -> Any:
    """A start may be rows of a sparse matrix or of a tensor."""
    start = untensored(start)
    return start.toarray() if hasattr(start, "toarray") else start


def _is_numeric(frame: Any) -> bool:
    """Whether a data frame or an Arrow table has one number a column, and no text or lists."""
    if hasattr(frame, "num_columns"):
        from re_dist.io.formats.cells import kind_of

        return all(kind_of(column.type) == "number" for column in frame.schema)
    try:
        np.asarray(frame.head(1), np.float64)
    except (AttributeError, TypeError, ValueError):
        return False
    return not any(
        str(kind).lower().startswith(("obj", "str", "list", "array")) for kind in frame.dtypes
    )


def _log(record: Record, total: int) -> None:
    status = f"mu {record.mu:.3f}, error {record.error:.6g}"
    print(f"step {record.step + 1}/{total}, {status}", file=sys.stderr)
