"""Schedules: the α, p and μ of every step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from re_dist.common.checks import require_whole
from re_dist.errors import Arg, BadSetting

MAX_STEPS = 1_000_000


@dataclass(frozen=True)
class Step:
    """One round: r ← p·(y − f(θ)) + (1 − p)·r, then fit θ to ŷ = y + α·r.

    The paper ends an iteration with the residual r. Here it opens the next one, so that a sharded
    problem makes one sweep a step.

    Attributes:
        alpha: α, which says how far the data is expanded. It is 0 in a plain step.
        p: The weight of the newest residual in the running average r.
        mu: μ, the weight of the data term against a regulariser.
    """

    alpha: float = 0.0
    p: float = 0.0
    mu: float = 1.0


PLAIN = Step()
Schedule = tuple[Step, ...]


def require_steps(name: str, value: int, least: int = 0) -> None:
    require_whole(name, value, least, MAX_STEPS)


def mu_ramp(steps: int, mu0: float) -> list[float]:
    """μ⁽⁰⁾ … μ⁽ᵀ⁾, growing geometrically from `mu0` to 1."""
    require_steps("steps", steps)
    if not 0 < mu0 <= 1:
        raise BadSetting(Arg("mu0") + f" must be above 0 and at most 1, not {mu0!r}")
    return [float(mu0) ** (1 - t / steps) for t in range(steps)] + [1.0]


def algorithm2(steps: int, mu0: float) -> Schedule:
    """The ADMM form: a first fit to y itself, then `steps` expanded ones. Empty for 0 steps."""
    mus = mu_ramp(steps, mu0)
    expanded = [
        Step(alpha=(1 - mu) / mu, p=mu / (1 + mu), mu=following) for mu, following in pairwise(mus)
    ]
    return (Step(mu=mus[0]), *expanded) if expanded else ()


def algorithm1(alphas: Sequence[float], ps: Sequence[float]) -> Schedule:
    """The general form, from one α and one p a step. It never reweights the data term."""
    if len(alphas) != len(ps):
        raise BadSetting(f"got {len(alphas)} values of alpha but {len(ps)} of p")
    expanded = [Step(float(alpha), float(p)) for alpha, p in zip(alphas, ps, strict=True)]
    for t, step in enumerate(expanded):
        pair = f"alpha = {step.alpha:g} and p = {step.p:g} at step {t}"
        if not (0 <= step.alpha < math.inf and 0 < step.p <= 1):
            raise BadSetting(f"{pair}: alpha must be 0 or more, and p above 0 and at most 1")
        if (1 - step.p - step.alpha * step.p) ** 2 > 1 + 1e-12:
            raise BadSetting(
                f"{pair} are unstable: (1 - p - alpha*p)^2 must be at most 1, so keep p at or "
                f"below {2 / (1 + step.alpha):g}"
            )
    return (PLAIN, *expanded) if expanded else ()
