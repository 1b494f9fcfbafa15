"""`register`."""

import os
import warnings

from numpy.typing import ArrayLike

from re_dist.common.threads import cores
from re_dist.engine.machine import available_cores
from re_dist.engine.resources import Resources
from re_dist.errors import keywords_of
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
    """Find the rotation and translation, together called the pose, that take one scan onto another.

    Args:
        source: The cloud to move, of 3 to 20 million points. It is an (n, 3) array, a data frame,
            or a PLY, PCD, .npy or text file of up to 2 GB. Further columns are ignored, and points
            with a NaN or an infinity are left out.
            PLY and PCD may be ASCII or binary, and PCD compressed or organised; of a mesh, the
            vertices are taken. An array may also be (height, width, 3), or have fields x, y and z.
        target: The cloud that stays, in any of the same forms and in the same unit.
        init: The pose to start from, as a (4, 4) or (3, 4) matrix, or a text or .npy file of one. A
            rounded rotation is mended, and a scale or a reflection is refused. By default the fit
            starts from the identity, and also with the two centres together if they are far apart.
        global_search: Search all poses with Go-ICP, for clouds that may face any way.
        overlap: Fit only this closest share of the source, above 0 and at most 1. By default the
            fit finds the shared part itself.
        steps: The number of expanded steps in each ICP run. 0 is plain trimmed ICP from point to
            point, and with `overlap=1` it is the textbook form.
        mu0: μ at the first step, above 0 and at most 1. A lower value pushes harder.
        polish: Fit and judge poses by the clouds' surfaces. If false, points are matched to points,
            which with `overlap=1` is the paper's method.
        tolerance: The global search ends when its error is within this much of its lower bound, as
            a mean squared distance. The default is about what spacing and noise leave at a right
            pose.
        time_limit: The seconds after which the global search returns its best pose so far, by
            default 30. Reading and finishing come on top.
        seed: It places the voxel grid that thins the clouds, and picks the samples.
        threads: The cores to use, by default all. The result does not depend on it.
        column: The columns of x, y and z in text files, such as `"2-4"` or `"E,N,H"`. Like the next
            two, it applies to both clouds.
        header: Whether a text file has a row of column names, where the file leaves it open.
        decimal: The decimal mark of a text file, `"."` or `","`, where the file leaves it open.

    Returns:
        The pose, how well it fits, and any reasons not to trust it.

    Raises:
        InputError: If a cloud or a setting cannot be used, or if nothing in the clouds speaks for
            the best pose, as when they hardly touch or are noise.

    Warns:
        RegistrationWarning: Once for each of the result's `warnings`. The class is in
            `re_dist.registration`.
    """
    with keywords_of(register):
        settings = Settings(global_search, overlap, steps, mu0, polish, tolerance, time_limit, seed)
        threads = Resources(threads=threads).threads or available_cores()
        selection = Selection(column=column, header=header, decimal=decimal)
        start = load_start(init)
        moving = load_cloud(source, "source", selection)
        fixed = load_cloud(target, "target", selection)
        with cores(threads):
            result = align(moving.points, fixed.points, start, settings)
        for warning in result.warnings:
            warnings.warn(warning, RegistrationWarning, stacklevel=2)
    return result
