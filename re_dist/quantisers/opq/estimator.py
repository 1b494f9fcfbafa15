"""`re_dist.OPQ`."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from re_dist.errors import InputError
from re_dist.quantisers.estimator import Estimator
from re_dist.quantisers.opq.model import ProductQuantiser
from re_dist.quantisers.opq.quantiser import check_opq, train_opq
from re_dist.quantisers.settings import OPQSettings


class OPQ(Estimator):
    """Optimised product quantisation by residual expansion. X is an array, a frame, or paths.

    The parameters are the flags of `re-dist opq`, and docs/python.md lists them. After `fit`:

    - `rotation_`: (d, d′) and `codebooks_`: (m, 2^bits, d′/m), which quantise `X @ rotation_`.
    - `error_`: the mean squared error a row; `n_iter_`; and `report_`, as in report.json.
    """

    _COMMAND = "opq"
    _NAMES: ClassVar = {"m": "m", "bits": "bits", "rotate": "rotate"}

    def __init__(
        self,
        m: int = 8,
        *,
        bits: int = 8,
        rotate: bool = True,
        init: Any = "auto",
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
        self.m = m
        self.bits = bits
        self.rotate = rotate
        self.init = init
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

    def fit(self, X: Any, y: Any = None) -> Self:
        shared = self._shared_settings()
        settings = OPQSettings(m=self.m, bits=self.bits, rotate=bool(self.rotate), **shared)
        rows = self._rows(X, fitting=True)
        check_opq(settings, rows.n, rows.d)
        self._train(rows, settings, lambda job: train_opq(job, rows, settings))
        return self

    def encode(self, X: Any) -> np.ndarray:
        """(n, m) uint8: one code a subspace, whatever the bits."""
        return self._codes(X)

    def decode(self, codes: Any) -> np.ndarray:
        """(n, d) rows, from the (n, m) codes of `encode`."""
        check_is_fitted(self)
        codes, (subspaces, size, _) = np.asarray(codes), self.codebooks_.shape
        if codes.ndim != 2 or codes.shape[1] != subspaces or codes.dtype.kind not in "iu":
            raise InputError(
                f"codes must be integers of shape (n, {subspaces}), not {codes.dtype} {codes.shape}"
            )
        if codes.size and not 0 <= int(codes.min()) <= int(codes.max()) < size:
            raise InputError(f"codes must be from 0 to {size - 1}")
        return self._model().decode(codes)

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the sum of squared errors between the rows and their decoded codes."""
        return -float(self._measure(self._rows(X), keep_codes=False).error)

    def _model(self) -> ProductQuantiser:
        return ProductQuantiser(self.rotation_, self.codebooks_)

    def _adopt(self, model: ProductQuantiser, report: dict[str, Any]) -> None:
        super()._adopt(model, report)
        self.rotation_, self.codebooks_ = model.rotation, model.codebooks
