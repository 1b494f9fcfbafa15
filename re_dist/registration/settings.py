"""The settings of a registration, checked once."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from re_dist.core.schedule import Schedule, algorithm2
from re_dist.errors import Arg, BadSetting

STEPS = 30  # more escape more local minima, and take longer
MU0 = 0.1  # lower escapes more local minima, and may leave a good start
TIME_LIMIT = 30.0  # seconds; longer certifies harder pairs


@dataclass(frozen=True)
class Settings:
    """See `register` for their meanings."""

    global_search: bool = False
    overlap: float | None = None
    steps: int = STEPS
    mu0: float = MU0
    polish: bool = True
    tolerance: float | None = None
    time_limit: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, most, meaning in (
            ("overlap", 1, "a share above 0 and at most 1, such as 0.6"),
            ("mu0", 1, "above 0 and at most 1"),
            ("tolerance", 1e300, "a squared distance above 0"),
            ("time_limit", math.inf, "a number of seconds above 0"),
        ):
            value = getattr(self, name)
            if value is None and name != "mu0":
                continue
            if not (isinstance(value, Real) and 0 < float(value) <= most):
                raise BadSetting(Arg(name) + f" must be {meaning}, not {value!r}")
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise BadSetting(
                Arg("seed") + f" must be a whole number of 0 or more, not {self.seed!r}"
            )
        if not self.global_search and (self.tolerance, self.time_limit) != (None, None):
            raise BadSetting(
                "a tolerance and a time limit belong to the global search",
                "add " + Arg("global_search", True),
                "leave them out",
            )
        self.schedule()

    def schedule(self) -> Schedule:
        return algorithm2(self.steps, self.mu0)
