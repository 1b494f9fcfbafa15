"""From two checked clouds to a `Registration`: thin, search, finish on the full clouds, judge."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from re_dist.core.loop import Record
from re_dist.registration.coarse import LOCAL_POINTS, Chain, search_globally, search_locally
from re_dist.registration.doubts import find_doubts
from re_dist.registration.frame import Frame
from re_dist.registration.goicp import Certificate
from re_dist.registration.icp import Alignment
from re_dist.registration.pose import Pose
from re_dist.registration.result import Registration
from re_dist.registration.scene import THINNED_POINTS, Scene
from re_dist.registration.settings import TIME_LIMIT, Settings

FINISHING_STEPS = 40  # on the full clouds; more let a slow slide end, and take longer
# The steps allowed on a source so large that a sample of it has converged first.
LARGE_STEPS = 4
# A source with this many times the target's area changes places with it for the search.
LARGER = 1.4


def align(
    source: np.ndarray,
    target: np.ndarray,
    init: np.ndarray | None,
    settings: Settings,
    say: Callable[[str], None] = lambda message: None,
) -> Registration:
    """source: (n, 3) and target: (m, 3), finite float64. init: (4, 4). `say` hears of progress."""
    frame = Frame.around(source, target)
    source, target = frame.enter(source, target)
    start = frame.pose(np.eye(4) if init is None else init)
    scene = Scene.of(source, target, settings)

    starts = [start]
    if init is None and np.linalg.norm(start.translation) > 1:
        starts.append(Pose(start.rotation, np.zeros(3)))  # the clouds may share no origin

    # A part finds its place on a whole far more surely than a whole on a part.
    plain = settings.steps == 0 and not settings.global_search
    swapped = bool(scene.sizes > LARGER) and settings.overlap is None and not plain
    if swapped:
        inverses = [pose.inverse() for pose in starts]
        runs, certificate = _search(
            Scene.of(target, source, settings), inverses, settings, frame, say
        )
        runs.append(scene.settle(scene.source[:LOCAL_POINTS], runs[-1].pose.inverse()))
    else:
        runs, certificate = _search(scene, starts, settings, frame, say)

    say(f"finishing on {len(source):,} and {len(target):,} points")
    full = replace(scene, target=scene.target.filled(target))
    steps = FINISHING_STEPS
    if len(source) > 3 * THINNED_POINTS:
        runs.append(full.finish(scene.source, runs[-1].pose, steps))
        steps = LARGE_STEPS
    last = full.finish(source, runs[-1].pose, steps)

    return Registration(
        transform=frame.matrix(last.pose),
        rmse=math.sqrt(last.squares[last.kept].mean()) * frame.unit,
        kept=float(last.kept.mean()),
        overlap=float(np.mean(last.squares <= scene.reach**2)),
        overlap_distance=scene.reach * frame.unit,
        certificate=certificate,
        swapped=swapped,
        warnings=find_doubts(scene, last.pose, certificate),
        history=_history([*runs, last], frame.unit),
        stop=last.outcome.stop,
    )


def _search(
    scene: Scene, starts: list[Pose], settings: Settings, frame: Frame, say: Callable[[str], None]
) -> tuple[Chain, Certificate | None]:
    if not settings.global_search:
        say("searching from the starting pose")
        return search_locally(scene, starts, settings.schedule()), None
    say("searching all poses")
    runs, certificate = search_globally(
        scene,
        starts[0],
        settings.schedule(),
        settings.tolerance and settings.tolerance / frame.unit**2,
        settings.time_limit or TIME_LIMIT,
        _search_observer(say, frame.unit),
    )
    return runs, _in_units(certificate, frame.unit)


def _in_units(proof: Certificate, unit: float) -> Certificate:
    return replace(
        proof,
        gap=proof.gap * unit**2,
        tolerance=proof.tolerance * unit**2,
        error=proof.error * unit**2,
        lower_bound=proof.lower_bound * unit**2,
    )


def _history(runs: list[Alignment], unit: float) -> tuple[Record, ...]:
    history: list[Record] = []
    for run in runs:
        before = history[-1].seconds if history else 0.0
        for old in run.outcome.history:
            error, seconds = old.error * unit**2, before + old.seconds
            history.append(Record(len(history), old.mu, old.alpha, error, seconds, old.rows))
    return tuple(history)


def _search_observer(
    say: Callable[[str], None], unit: float
) -> Callable[[int, float, float], None]:
    last = -math.inf

    def observe(cubes: int, error: float, bound: float) -> None:
        nonlocal last
        if time.monotonic() - last >= 2:
            last = time.monotonic()
            error, bound = error * unit**2, bound * unit**2
            say(f"{cubes:,} cubes of rotations, error {error:.3g}, lower bound {bound:.3g}")

    return observe
