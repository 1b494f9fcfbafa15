"""What a user may choose about the training of any quantiser, checked once."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from re_dist.common.checks import require_choice, require_whole
from re_dist.core.schedule import require_steps
from re_dist.errors import Arg, BadSetting
from re_dist.vectors.metric import METRICS

PRESETS = ("fast", "balanced", "best")
SEARCHES = ("auto", "exact")
LEAST_MU0 = 1e-4
USUAL_MU0 = 0.5
"""Lower pushes harder, and needs more steps to recover."""
USUAL_TOL = 1e-6


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Whatever is None follows from the preset and the data's size."""

    seed: int = 0
    preset: str = "balanced"
    steps: int | None = None
    mu0: float | None = None
    max_iter: int | None = None
    tol: float | None = None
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
            raise BadSetting(Arg("mu0") + f" must be from {LEAST_MU0:g} to 1, not {self.mu0!r}")
        if self.steps is not None:
            require_steps("steps", self.steps)
        if self.max_iter is not None:
            require_steps("max_iter", self.max_iter)
        if self.tol is not None and not (isinstance(self.tol, Real) and self.tol >= 0):
            raise BadSetting(Arg("tol") + f" must be 0 or more, not {self.tol!r}")
        if self.sample is not None:
            require_whole("sample", self.sample, 1, 2**31)

    @classmethod
    def taken_from(cls, source: Any, **own: Any) -> Self:
        """From `own`, and otherwise from the attributes of `source` that have a setting's name."""
        names = (each.name for each in fields(cls) if hasattr(source, each.name))
        return cls(**{name: getattr(source, name) for name in names} | own)

    def rows_used(self, n: int) -> int:
        return min(n, self.sample or n)

    def as_json(self) -> dict[str, Any]:
        """For a report and a checkpoint."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}


class Budget(NamedTuple):
    """A preset takes as many steps, from `least` to `most`, as `work` multiply-adds pay for."""

    least: int
    most: int
    work: float

    def steps(self, step_work: float) -> int:
        return int(np.clip(self.work / step_work, self.least, self.most))


def given_or(given: Any, otherwise: Any) -> Any:
    return otherwise if given is None else given
