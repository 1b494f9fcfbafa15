"""What a user may choose about training, checked once."""

import hashlib
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from re_dist.core.checks import require_choice, require_whole
from re_dist.core.schedule import MAX_STEPS, mu_ramp
from re_dist.errors import InputError

PRESETS = ("fast", "balanced", "best")
METRICS = ("l2", "ip", "cosine")
SEARCHES = ("auto", "exact")
MAX_CLUSTERS = 1 << 20
MAX_ROTATED_DIMENSION = 8192
LEAST_MU0 = 1e-4


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What k-means and OPQ share. Whatever is None follows from the preset and the data's size."""

    STARTS: ClassVar[tuple[str, ...]] = ()

    seed: int = 0
    preset: str = "balanced"
    steps: int | None = None
    mu0: float | None = None
    max_iter: int | None = None
    tol: float | None = None
    init: str | np.ndarray = "auto"
    search: str = "auto"
    pure: bool = False
    metric: str = "l2"
    sample: int | None = None

    def __post_init__(self) -> None:
        require_whole("seed", self.seed, 0, 2**64 - 1)
        require_choice("preset", self.preset, PRESETS)
        require_choice("search", self.search, SEARCHES)
        require_choice("metric", self.metric, METRICS)
        if self.mu0 is not None and not (isinstance(self.mu0, Real) and LEAST_MU0 <= self.mu0 <= 1):
            raise InputError(f"mu0 must be from {LEAST_MU0:g} to 1, not {self.mu0!r}")
        if self.steps is not None:
            mu_ramp(self.steps, 1.0)
        if self.max_iter is not None:
            require_whole("max_iter", self.max_iter, 0, MAX_STEPS)
        if self.tol is not None and not (isinstance(self.tol, Real) and self.tol >= 0):
            raise InputError(f"tol must be 0 or more, not {self.tol!r}")
        if self.sample is not None:
            require_whole("sample", self.sample, 1, 2**31)
        if isinstance(self.init, str):
            require_choice("init", self.init, self.STARTS)
        else:
            object.__setattr__(self, "init", _given_start(self.init, self.STARTS))

    def as_json(self) -> dict[str, Any]:
        """For a report and a checkpoint. A given start appears as its digest."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        if not isinstance(self.init, str):
            values["init"] = f"given, sha256 {hashlib.sha256(self.init.data).hexdigest()[:16]}"
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}


@dataclass(frozen=True, kw_only=True)
class KMeansSettings(Settings):
    STARTS = ("auto", "random", "k-means++", "kmeans++")

    k: int
    n_init: int = 1

    def __post_init__(self) -> None:
        require_whole("k, the number of clusters,", self.k, 1, MAX_CLUSTERS)
        require_whole("n_init", self.n_init, 1, 10_000)
        super().__post_init__()


@dataclass(frozen=True, kw_only=True)
class OPQSettings(Settings):
    """`dims` is d′ where it is not d padded: fewer project onto the leading principal axes."""

    STARTS = ("auto", "identity", "parametric", "random")

    m: int
    bits: int = 8
    rotate: bool = True
    dims: int | None = None

    def __post_init__(self) -> None:
        require_whole("m, the number of subspaces,", self.m, 1, MAX_ROTATED_DIMENSION)
        require_whole("bits", self.bits, 4, 8)
        if self.dims is not None:
            require_whole("dims", self.dims, self.m, MAX_ROTATED_DIMENSION)
            if self.dims % self.m:
                raise InputError(f"m = {self.m} does not divide the {self.dims} dimensions")
        super().__post_init__()


def _given_start(init: Any, names: tuple[str, ...]) -> np.ndarray:
    try:
        start = np.ascontiguousarray(init, np.float64)
    except (TypeError, ValueError):
        start = np.empty(0)
    if start.ndim != 2 or not np.isfinite(start).all():
        raise InputError(f"init must be one of {', '.join(names)}, or a matrix of finite numbers")
    return start
