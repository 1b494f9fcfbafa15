"""What the estimators share: reading X, running a job, saving and loading."""

import os
import sys
from collections.abc import Callable
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from re_dist.core.loop import Record
from re_dist.engine.job import Job, open_job
from re_dist.engine.resources import Resources
from re_dist.errors import InputError
from re_dist.io.inputs import is_stored, open_rows
from re_dist.io.output import OutputFolder
from re_dist.io.rows import Rows
from re_dist.quantisers.encoding import as_trained
from re_dist.quantisers.score import Measure, Score
from re_dist.quantisers.settings import Settings
from re_dist.quantisers.stored import read_model, write_model
from re_dist.quantisers.trainer import Trained

_TYPES = [np.float64, np.float32, np.float16, np.uint8, np.int8]
_SHARED = (
    "preset",
    "steps",
    "mu0",
    "max_iter",
    "tol",
    "init",
    "search",
    "pure",
    "metric",
    "sample",
)


class Estimator(BaseEstimator):
    _COMMAND: ClassVar[str]
    _NAMES: ClassVar[dict[str, str]]
    """The estimator's own parameters, by their names among the settings."""

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the folder that the command line writes, which `re-dist encode` reads."""
        check_is_fitted(self)
        names = getattr(self, "feature_names_in_", None)
        with OutputFolder(folder, overwrite=overwrite) as output:
            write_model(output, self._model())
            output.publish(self.report_ | {"feature_names": names})

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """A fitted estimator, from `save` or from the command line's output."""
        stored = read_model(folder)
        report, settings = stored.report, stored.report["settings"]
        if report["command"] != cls._COMMAND:
            raise InputError(f"{folder}: holds a `{report['command']}` model, not a {cls.__name__}")
        parameters = {name: settings[name] for name in _SHARED}
        if parameters["init"].startswith("given"):
            parameters["init"] = "auto"
        parameters |= {name: settings[key] for key, name in cls._NAMES.items()}
        estimator = cls(random_state=settings["seed"], **parameters)
        estimator._adopt(stored.model, report)
        if report.get("feature_names"):
            estimator.feature_names_in_ = np.array(report["feature_names"], object)
        return estimator

    def _model(self) -> Any:
        raise NotImplementedError

    def _adopt(self, model: Any, report: dict[str, Any]) -> None:
        self.report_ = report
        self.n_features_in_ = model.d
        self.n_iter_ = len(report["history"])
        self.error_ = report["error"]

    def _shared_settings(self) -> dict[str, Any]:
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        return {"seed": int(seed), **{name: getattr(self, name) for name in _SHARED}}

    def _rows(self, X: Any, weights: Any = None, *, fitting: bool = False) -> Rows:
        """Numeric arrays and frames get scikit-learn's checks, and its record of column names."""
        if not fitting:
            check_is_fitted(self)
        if is_stored(X) or (hasattr(X, "columns") and (self.column or not _is_numeric(X))):
            if fitting:
                self.__dict__.pop("feature_names_in_", None)
            return open_rows(X, column=self.column, weights=weights)
        try:
            X = validate_data(self, X, reset=fitting, dtype=_TYPES, ensure_all_finite=False)
        except ValueError as error:
            raise InputError(str(error)) from error
        return open_rows(X, weights=weights)

    def _train(
        self, rows: Rows, settings: Settings, train: Callable[[Job], Trained[Any]]
    ) -> Trained[Any]:
        observe = _log if self.verbose else None
        resources = self._resources().for_arrays() if rows.in_memory else self._resources()
        with open_job(resources, observe=observe) as job:
            trained = train(job)
        report = {
            "command": self._COMMAND,
            "settings": settings.as_json(),
            "input": rows.describe(),
        }
        self._adopt(trained.model, report | trained.report() | {"timings": job.timings})
        return trained

    def _measure(self, rows: Rows, *, keep_codes: bool) -> Score:
        """Rows in memory are searched here: sending them to workers would cost more."""
        model = self._model()
        resources = Resources(threads=self.threads, local=True)
        resources = resources if rows.in_memory else self._resources()
        rows = as_trained(rows, model, self.report_["settings"]["metric"])
        with open_job(resources) as job, job.load(rows, state=0) as table:
            return table.total(Measure(model, keep_codes))

    def _codes(self, X: Any) -> np.ndarray:
        return np.concatenate(self._measure(self._rows(X), keep_codes=True).codes)

    def _resources(self) -> Resources:
        return Resources(self.workers, self.address, self.threads, self.worker_memory)


def _is_numeric(frame: Any) -> bool:
    """Whether a data frame has one number a column, and no ids or lists."""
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
