"""`register`."""

import os
import warnings

from numpy.typing import ArrayLike

from re_dist.core.threads import cores
from re_dist.engine.machine import available_cores
from re_dist.engine.resources import Resources
from re_dist.io.formats.part import Selection
from re_dist.registration.clouds import load_cloud
from re_dist.registration.pipeline import align
from re_dist.registration.result import Registration, RegistrationWarning
from re_dist.registration.settings import MU0, STEPS, Settings
from re_dist.registration.start import load_start

Source = ArrayLike | str | os.PathLike[str]


def register(
    source: Source,
    target: Source,
    *,
    init: Source | None = None,
    global_search: bool = False,
    overlap: float | None = None,
    steps: int = STEPS,
    mu0: float = MU0,
    polish: bool = True,
    tolerance: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    column: str | None = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> Registration:
    """Find the rigid motion that takes `source` onto `target`.

    Args:
        source, target: (n, 3) arrays, or PLY, PCD, XYZ, CSV or .npy files, in one unit. Further
            columns and NaN points are left out.
        init: the (4, 4) pose to start from, or a file of it. The default is the identity.
        global_search: search all poses with Go-ICP, and report its bounds.
        overlap: fit only this closest share of the source; 1 trims nothing. By default the fit
            finds the shared part itself.
        steps: the expanded steps of each ICP run. 0 is plain point-to-point ICP, with no polish.
        mu0: μ at the first step, in (0, 1]. Lower pushes harder.
        polish: fit and judge poses by the surfaces. False stays point to point.
        tolerance: the gap in mean squared distance that ends the global search. By default it
            follows from the clouds' spacing and noise.
        time_limit: the seconds after which the global search returns its best pose (30).
        seed: of the voxel grid, and of the samples drawn from it.
        threads: the cores to use (all).
        column: the x, y and z columns of text files, such as "2-4" or "E,N,H".
        header, decimal: whether text has a header, and its decimal mark, where it is unclear.

    Raises:
        InputError: if a cloud or a setting cannot be used.

    Warns:
        RegistrationWarning: for each of the result's `warnings`.
    """
    settings = Settings(global_search, overlap, steps, mu0, polish, tolerance, time_limit, seed)
    threads = Resources(threads=threads).threads or available_cores()
    selection = Selection(column=column, header=header, decimal=decimal)
    start = load_start(init)
    moving, fixed = load_cloud(source, "source", selection), load_cloud(target, "target", selection)
    with cores(threads):
        result = align(moving.points, fixed.points, start, settings)
    for doubt in result.warnings:
        warnings.warn(doubt, RegistrationWarning, stacklevel=2)
    return result
