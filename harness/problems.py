"""Least-squares problems that the paper did not try, and trials of several solvers on them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

import re_dist

MARGIN = 1.01


@dataclass(frozen=True)
class Problem:
    """`draw` gives the truth and every start. The solver is `update` if given, or else SciPy's."""

    f: Callable[[np.ndarray], np.ndarray]
    draw: Callable[[], np.ndarray]
    noise: float
    jac: Callable[[np.ndarray], np.ndarray] | None = None
    update: Callable[[np.ndarray, np.ndarray, float], np.ndarray] | None = None
    regulariser: Callable[[np.ndarray], float] | None = None


def sinusoids(rng: np.random.Generator, count: int) -> Problem:
    t = rng.uniform(-1, 1, (60, 1))

    def f(theta):
        a, b, w = theta.reshape(3, -1)
        return np.cos(t * w) @ a + np.sin(t * w) @ b

    def jac(theta):
        a, b, w = theta.reshape(3, -1)
        cos, sin = np.cos(t * w), np.sin(t * w)
        return np.hstack([cos, sin, t * (b * cos - a * sin)])

    return Problem(
        f, lambda: np.r_[rng.normal(size=2 * count), rng.uniform(1, 15, count)], 0.1, jac
    )


def exponentials(rng: np.random.Generator) -> Problem:
    t = np.geomspace(0.01, 10, 60)[:, None]

    def f(theta):
        return np.exp(-t * np.exp(theta[3:])) @ theta[:3]

    def jac(theta):
        decays = np.exp(-t * np.exp(theta[3:]))
        return np.hstack([decays, -theta[:3] * t * np.exp(theta[3:]) * decays])

    return Problem(f, lambda: np.r_[rng.normal(size=3), rng.uniform(-2, 4, 3)], 0.01, jac)


def peaks(rng: np.random.Generator) -> Problem:
    t = np.linspace(0, 1, 100)[:, None]

    def f(theta):
        height, centre, sharpness = theta.reshape(3, -1)
        return np.exp(-(((t - centre) * sharpness) ** 2) / 2) @ height

    def jac(theta):
        height, centre, sharpness = theta.reshape(3, -1)
        z = (t - centre) * sharpness
        bell = np.exp(-(z**2) / 2)
        slope = height * bell * z
        return np.hstack([bell, slope * sharpness, slope * (centre - t)])

    low, high = np.repeat([0.5, 0.1, 8], 3), np.repeat([2, 0.9, 25], 3)
    return Problem(f, lambda: rng.uniform(low, high), 0.05, jac)


def phase_retrieval(rng: np.random.Generator) -> Problem:
    probes = rng.normal(size=(40, 16))
    return Problem(
        lambda theta: (probes @ theta) ** 2,
        lambda: rng.normal(size=16) / 4,
        0.02,
        lambda theta: 2 * (probes @ theta)[:, None] * probes,
    )


def low_rank(rng: np.random.Generator, side: int, rank: int, share: float) -> Problem:
    """θ stacks U on V, and f is the observed entries of U·Vᵀ. Has both kinds of solver."""
    observed = rng.random((side, side)) < share
    i, j = np.nonzero(observed)
    ridge = 0.01

    def jac(theta):
        factors, slopes = theta.reshape(-1, rank), np.zeros((len(i), 2 * side, rank))
        slopes[np.arange(len(i)), i] = factors[side + j]
        slopes[np.arange(len(i)), side + j] = factors[i]
        return slopes.reshape(len(i), -1)

    def half_round(filled, seen, other, mu):
        grams = np.einsum("ij,jk,jl->ikl", seen, other, other) + ridge / mu * np.eye(rank)
        return np.linalg.solve(grams, (filled @ other)[..., None])[..., 0]

    def update(theta, target, mu):
        filled = np.zeros((side, side))
        filled[observed] = target
        u = half_round(filled, observed, theta.reshape(-1, rank)[side:], mu)
        return np.vstack([u, half_round(filled.T, observed.T, u, mu)]).ravel()

    def f(theta):
        factors = theta.reshape(-1, rank)
        return np.sum(factors[i] * factors[side + j], axis=1)

    def draw():
        return rng.normal(size=2 * side * rank)

    return Problem(f, draw, 0.05, jac, update, lambda theta: ridge / 2 * theta @ theta)


PROBLEMS: dict[str, Callable[[np.random.Generator], Problem]] = {
    "2 sinusoids": lambda rng: sinusoids(rng, 2),
    "4 sinusoids": lambda rng: sinusoids(rng, 4),
    "3 exponentials": exponentials,
    "3 Gaussian peaks": peaks,
    "phase retrieval, 16 unknowns from 40": phase_retrieval,
    "12 × 12 of rank 2, 50% seen": lambda rng: replace(
        low_rank(rng, 12, 2, 0.5), update=None, regulariser=None
    ),
    "30 × 30 of rank 3, 30% seen, own update": lambda rng: replace(
        low_rank(rng, 30, 3, 0.3), jac=None
    ),
}


class Spent(Exception):
    """The evaluations are used up."""


class Meter:
    """Runs solvers on one problem, counting evaluations and keeping the lowest objective met."""

    def __init__(self, problem: Problem, y: np.ndarray, budget: float = np.inf) -> None:
        self.problem, self.y, self.budget = problem, y, budget
        self.evaluations, self.lowest = 0, np.inf

    def expand(self, start: np.ndarray, **schedule: Any) -> Any:
        return re_dist.least_squares(
            self.y,
            self._counted(self._f),
            start,
            jac=self._counted(self.problem.jac),
            update=self._counted(self.problem.update),
            regulariser=self.problem.regulariser,
            tol=1e-8 if self.problem.update is None else 1e-5,
            **schedule,
        )

    def plain(self, start: np.ndarray) -> float:
        """The objective that SciPy with its defaults, or the update alone, ends at."""
        if self.problem.update is not None:
            return self.expand(start, steps=0).objective
        f = self._counted(self._f)
        # SciPy gives up with a ValueError on overflow; the lowest objective until then counts.
        with suppress(ValueError), np.errstate(all="ignore"):
            optimize.least_squares(lambda x: f(x) - self.y, start, self._counted(self.problem.jac))
        return self.lowest

    def _f(self, theta: np.ndarray) -> np.ndarray:
        values, penalty = self.problem.f(theta), self.problem.regulariser
        objective = np.sum((self.y - values) ** 2) / 2 + (penalty(theta) if penalty else 0)
        self.lowest = min(self.lowest, objective)
        return values

    def _counted(self, function: Callable | None) -> Any:
        def call(*arguments):
            if self.evaluations >= self.budget:
                raise Spent
            self.evaluations += 1
            return function(*arguments)

        return function and call


def multi_start(problem: Problem, y: np.ndarray, start: np.ndarray, budget: int) -> float:
    """The lowest objective met in `budget` evaluations, from `start` and then from new draws."""
    meter = Meter(problem, y, budget)
    with suppress(Spent):
        while True:
            meter.plain(start)
            start = problem.draw()
    return meter.lowest


def trial(name: str, seed: int, **schedule: Any) -> dict[str, float]:
    """Each method's objective over the reference one, and the evaluations used."""
    rng = np.random.default_rng(seed)
    problem = PROBLEMS[name](rng)
    truth, start = problem.draw(), problem.draw()
    y = rng.normal(problem.f(truth), problem.noise)
    reference = Meter(problem, y).plain(truth)

    plain, expanded = Meter(problem, y), Meter(problem, y)
    last = Meter(problem, y).expand(start, max_plain=0, **schedule).parameters
    return {
        "plain": plain.plain(start) / reference,
        "RE": expanded.expand(start, **schedule).objective / reference,
        "bare": Meter(problem, y).plain(last) / reference,
        "multi": multi_start(problem, y, start, expanded.evaluations) / reference,
        "plain evaluations": plain.evaluations,
        "RE evaluations": expanded.evaluations,
    }


def row(name: str, trials: int, **schedule: Any) -> str:
    results = [trial(name, seed, **schedule) for seed in range(trials)]
    of = {key: np.array([result[key] for result in results]) for key in results[0]}

    def record(rival):
        wins, losses = of["RE"] * MARGIN < of[rival], of[rival] * MARGIN < of["RE"]
        return f"{wins.sum()} / {losses.sum()}"

    cells = [
        name,
        *(f"{np.mean(of[method] <= MARGIN):.0%}" for method in ("plain", "bare", "RE", "multi")),
        record("plain"),
        record("multi"),
        f"{np.median(of['plain evaluations']):.0f} / {np.median(of['RE evaluations']):.0f}",
    ]
    return f"| {' | '.join(cells)} |"
