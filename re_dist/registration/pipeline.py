"""From two checked clouds to a `Registration`: thin, search, finish, and check."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from re_dist.core.loop import Record
from re_dist.registration.anywhere import search_globally
from re_dist.registration.diagnosis import find_warnings
from re_dist.registration.finish import finish
from re_dist.registration.freedom import freedom
from re_dist.registration.goicp import Certificate
from re_dist.registration.icp import IcpResult
from re_dist.registration.nearby import search_locally, search_plainly
from re_dist.registration.normalisation import Normalisation
from re_dist.registration.pose import Pose
from re_dist.registration.result import Registration
from re_dist.registration.scene import Candidate, Scene
from re_dist.registration.settings import TIME_LIMIT, Settings

# A pose that is held less than WEAK is finished on DETAIL times the voxels. More of either is more
# exact, and slower.
WEAK, DETAIL = 0.04, 3
PROGRESS_SECONDS = 2  # between the global search's lines of progress


def align(
    source: np.ndarray,
    target: np.ndarray,
    init: np.ndarray | None,
    settings: Settings,
    say: Callable[[str], None] = lambda message: None,
) -> Registration:
    """source: (n, 3) and target: (m, 3), finite float64. init: (4, 4). `say` hears of progress."""
    normalisation = Normalisation.around(source, target)
    source, target = normalisation.apply(source, target)
    start = normalisation.pose(np.eye(4) if init is None else init)
    scene = Scene.of(source, target, settings)

    starts = [start]
    if init is None and np.linalg.norm(start.translation) > 1:
        starts.append(Pose(start.rotation, np.zeros(3)))  # the clouds may share no origin

    # A part finds its place on a whole far more surely than a whole on a part.
    plain = settings.steps == 0 and not settings.global_search
    swapped = scene.source_is_larger and settings.overlap is None and not plain
    if swapped:
        inverses = [pose.inverse() for pose in starts]
        found, certificate = _search(scene.swapped(), inverses, settings, normalisation, say)
        found = [candidate.inverse() for candidate in found]
    else:
        found, certificate = _search(scene, starts, settings, normalisation, say)

    say(f"finishing on {len(source):,} and {len(target):,} points")
    last, free = scene, freedom(scene, found[0].pose)
    if scene.polished and free.hold < WEAK and len(source) > 2 * len(scene.source.planes):
        # A few small faces hold the pose, or may, and the voxels have rounded them off.
        finer = Scene.of(source, target, settings, DETAIL)
        if finer.polished:
            last, free = finer, freedom(finer, found[0].pose)
    runs, squares = finish(last, source, target, found[0].pose)
    kept, _ = scene.trim.select(squares)
    inliers = squares[squares <= scene.radius**2]
    return Registration(
        transform=normalisation.matrix(runs[-1].pose),
        rmse=math.sqrt(squares[kept].mean()) * normalisation.unit,
        kept=float(kept.mean()),
        overlap=len(inliers) / len(squares),
        overlap_distance=scene.radius * normalisation.unit,
        certificate=certificate,
        swapped=swapped,
        warnings=find_warnings(scene, runs[-1].pose, found, free, certificate, normalisation),
        history=_history([*found[0].runs, *runs], normalisation.unit),
        stop=runs[-1].outcome.stop,
        inlier_rmse=math.sqrt(inliers.sum() / max(len(inliers), 1)) * normalisation.unit,
    )


def _search(
    scene: Scene,
    starts: list[Pose],
    settings: Settings,
    normalisation: Normalisation,
    say: Callable[[str], None],
) -> tuple[list[Candidate], Certificate | None]:
    """The poses that were found, with the chosen one first."""
    if not settings.global_search:
        say("searching from the starting pose")
        textbook = settings.steps == 0 or (settings.overlap == 1 and not settings.polish)
        search = search_plainly if textbook else search_locally
        return search(scene, starts, settings.schedule()), None
    say("searching all poses")
    found, certificate = search_globally(
        scene,
        starts,
        settings.schedule(),
        settings.tolerance and settings.tolerance / normalisation.unit**2,
        settings.time_limit or TIME_LIMIT,
        _search_observer(say, normalisation.unit),
    )
    return found, _in_units(certificate, normalisation.unit)


def _in_units(proof: Certificate, unit: float) -> Certificate:
    return replace(
        proof,
        gap=proof.gap * unit**2,
        tolerance=proof.tolerance * unit**2,
        error=proof.error * unit**2,
        lower_bound=proof.lower_bound * unit**2,
    )


def _history(runs: list[IcpResult], unit: float) -> tuple[Record, ...]:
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
        if time.monotonic() - last >= PROGRESS_SECONDS:
            last = time.monotonic()
            error, bound = error * unit**2, bound * unit**2
            say(f"{cubes:,} cubes of rotations, error {error:.3g}, lower bound {bound:.3g}")

    return observe
