"""What a user may choose, checked before any image is read."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from re_dist.common.checks import require_choice
from re_dist.core.schedule import PLAIN, Schedule, algorithm1, algorithm2
from re_dist.deblurring.given_kernel import MAX_KERNEL_SIZE, given_kernel
from re_dist.deblurring.step import Prior
from re_dist.errors import Arg, BadSetting


@dataclass(frozen=True)
class Attempt:
    """With `as_ink`, the solver sees the distance from the paper's shade, never negative."""

    prior: Prior
    as_ink: bool = False


# A higher λ keeps only strong edges, and a lower one fine detail and noise. So each kind tries two.
# The second for text finds much the same as the first for photographs, so `auto` leaves it out.
_TEXT = (
    Attempt(Prior(1.6e-2, intensities=True), as_ink=True),
    Attempt(Prior(3e-3, intensities=False), as_ink=True),
)
_NATURAL = (
    Attempt(Prior(3e-3, intensities=False, kernel_weight=10)),
    Attempt(Prior(1e-3, intensities=False, kernel_weight=10)),
)
PRIORS = {
    "auto": (_TEXT[0], *_NATURAL),
    "text": _TEXT,
    "natural": _NATURAL,
    "pan": (Attempt(Prior(4e-3, intensities=True)),),
}

_LEAST_MU = 1e-3  # by then λ/μ has wiped out every edge


@dataclass(frozen=True)
class Method:
    """The steps taken at each scale, and whether there is more than one scale."""

    schedule: Schedule
    pyramid: bool


def _unexpanded(steps: int, mu0: float) -> Schedule:
    return (PLAIN,) * len(algorithm2(steps, mu0))


def _unweighted(steps: int, mu0: float) -> Schedule:
    expanded = algorithm2(steps, mu0)[1:]
    return algorithm1([step.alpha for step in expanded], [step.p for step in expanded])


# The schedule, whether in a pyramid, and the default T and μ₀.
METHODS: dict[str, tuple[Callable[[int, float], Schedule], bool, int, float]] = {
    "re-pyramid": (algorithm2, True, 10, 0.4),
    "coarse-to-fine": (_unexpanded, True, 10, 1.0),
    "algorithm1": (_unweighted, False, 100, 0.2),
    "algorithm2": (algorithm2, False, 100, 0.2),
}


def named_method(name: str, steps: int | None = None, mu0: float | None = None) -> Method:
    require_choice("method", name, METHODS)
    schedule, pyramid, usual_steps, usual_mu0 = METHODS[name]
    mu0 = usual_mu0 if mu0 is None else mu0
    if not _LEAST_MU <= mu0 <= 1:
        raise BadSetting(Arg("mu0") + f" must be from {_LEAST_MU} to 1 for deblurring, not {mu0!r}")
    if steps == 0:  # the plain solver, with as many rounds as the method would take
        return Method(_unexpanded(usual_steps, mu0), pyramid)
    return Method(schedule(usual_steps if steps is None else steps, mu0), pyramid)


@dataclass(frozen=True)
class Settings:
    """`size` is the kernel's odd side. Unless `kernel` is known, each attempt runs the method.

    With `refined`, their kernels are refined, and compete with a line and a disc.
    """

    size: int
    kernel: np.ndarray | None
    method: Method
    attempts: tuple[Attempt, ...]
    refined: bool = False


def checked_settings(
    kernel_size: int | None,
    kernel: ArrayLike | str | os.PathLike[str] | None,
    prior: str,
    method: str,
    steps: int | None,
    mu0: float | None,
) -> Settings:
    require_choice("prior", prior, PRIORS)
    chosen = named_method(method, steps, mu0)
    if (kernel is None) == (kernel_size is None):
        raise BadSetting(
            "give either a kernel size ("
            + Arg("kernel_size")
            + "), a little more than the length of the blur in pixels, or a known kernel ("
            + Arg("kernel")
            + ")"
        )
    if kernel is not None:
        known = given_kernel(kernel)
        return Settings(len(known), known, chosen, ())
    if not isinstance(kernel_size, Integral) or not 3 <= int(kernel_size) <= MAX_KERNEL_SIZE:
        raise BadSetting(
            Arg("kernel_size")
            + f" must be a whole number from 3 to {MAX_KERNEL_SIZE}, not {kernel_size!r}",
            "for a longer blur, scale the image down",
        )
    return Settings(int(kernel_size) | 1, None, chosen, PRIORS[prior], refined=prior != "pan")
