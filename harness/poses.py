"""Scans with known poses, the paper's trials on the bunny, and scores of a pose."""

import time
from itertools import product
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from harness.scans import Pair, paper_trials
from re_dist.core.schedule import algorithm2
from re_dist.io.formats.part import Selection
from re_dist.registration.bounds import build_field
from re_dist.registration.clouds import load_cloud
from re_dist.registration.goicp import go_icp
from re_dist.registration.icp import Alignment, icp
from re_dist.registration.nearest import build_tree
from re_dist.registration.pose import IDENTITY, nearest_rotation

CUTS, ANGLES = "xyz", (60, 75, 90)
# Half of the objective that counts as a success, as a mean square over 313 points.
TOLERANCE = 1 / 313

GO_ICP_POSE = np.array(
    [
        [-0.01015, 0.00172, 0.99995, 0.21639],
        [-0.00416, 0.99999, -0.00176, -0.14980],
        [-0.99994, -0.00418, -0.01014, 0.07457],
    ]
)
BUN045_POSE = np.c_[
    Rotation.from_euler("y", 34.2, degrees=True).as_matrix(), [-0.0524, -0.0004, -0.0108]
]
SCENARIOS = {
    "whole on whole": {},
    "half on whole": {"source_part": 0.5},
    "whole on 40%": {"target_part": 0.4},
    "two thirds shared": {"source_part": 0.75, "target_part": 0.75},
    "30% outliers": {"source_part": 0.8, "outliers": 0.3},
    "noise of 2%": {"source_part": 0.7, "noise": 0.02},
}


def load_street(data: Path) -> Pair:
    source, target = (
        load_cloud(data / "lidar" / name, name, Selection()).points
        for name in ("source.ply", "target.ply")
    )
    return Pair(source, target, np.loadtxt(data / "lidar" / "T_target_source.txt"))


def load_model(data: Path) -> np.ndarray:
    return np.loadtxt(data / "bunny" / "model.txt", skiprows=1)


def objective(pair: Pair, transform: np.ndarray) -> float:
    """½ Σ distance², by SciPy's tree. The paper calls a trial a success below 1."""
    moved = pair.source @ transform[:3, :3].T + transform[:3, 3]
    return float((KDTree(pair.target).query(moved)[0] ** 2).sum() / 2)


def solve(pair: Pair, steps: int) -> Alignment:
    """The paper's method: one untrimmed run."""
    return icp(pair.source, build_tree(pair.target), IDENTITY, algorithm2(steps, 0.1))


def distance(transform: np.ndarray, known: np.ndarray) -> tuple[float, float]:
    """The degrees between two poses' rotations, and the length between their translations."""
    turn = Rotation.from_matrix(transform[:3, :3] @ nearest_rotation(known[:3, :3]).T)
    return np.degrees(turn.magnitude()), float(np.linalg.norm(transform[:3, 3] - known[:3, 3]))


def successes(model: np.ndarray, steps: int, trials: int) -> tuple[np.ndarray, float]:
    """The successes by cut and angle, (3, 3), and the mean number of iterations."""
    counts, iterations = [], []
    for cut, angle in product(CUTS, ANGLES):
        runs = [(pair, solve(pair, steps)) for pair in paper_trials(model, cut, angle, trials)]
        counts.append(sum(objective(pair, run.pose.matrix()) < 1 for pair, run in runs))
        iterations += [len(run.outcome.history) for _, run in runs]
    return np.reshape(counts, (3, 3)), float(np.mean(iterations))


def go_icp_trials(model: np.ndarray, cut: str, trials: int) -> np.ndarray:
    """(trials, 2, 3): with ICP and with RE, the objective, the seconds and whether it ended."""
    pairs = paper_trials(model, cut, 75, trials)
    field = build_field(build_tree(pairs[0].target))

    def search(pair: Pair, steps: int) -> tuple[float, float, bool]:
        schedule, began = algorithm2(steps, 0.1), time.perf_counter()
        best, proof = go_icp(
            pair.source, field, IDENTITY, schedule, share=1, tolerance=TOLERANCE, time_limit=60
        )
        seconds = time.perf_counter() - began
        return objective(pair, best.pose.matrix()), seconds, not proof.timed_out

    for pair in pairs[:10]:  # neither side pays for filling the distance grid
        search(pair, 0)
    return np.array([[search(pair, steps) for steps in (0, 30)] for pair in pairs])


def is_right(pair: Pair, transform: np.ndarray) -> bool:
    metres = np.linalg.norm((transform - pair.truth) @ [*pair.source.mean(axis=0), 1])
    return bool(distance(transform, pair.truth)[0] < 0.5 and metres < 0.05)
