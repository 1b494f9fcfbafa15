"""One pair of files, from their paths to the bytes of its results."""

import io
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from re_dist.core.threads import cores
from re_dist.engine.batch import Product
from re_dist.engine.resources import available_cores
from re_dist.io.formats.part import Selection
from re_dist.io.storage import Location
from re_dist.registration.clouds import load_cloud
from re_dist.registration.formats import encode_ply
from re_dist.registration.picture import before_and_after
from re_dist.registration.pipeline import align
from re_dist.registration.settings import Settings
from re_dist.registration.start import load_start


@dataclass(frozen=True)
class Pair:
    source: Location
    target: Location
    init: Location | None = None


def run_pair(
    pair: Pair,
    settings: Settings,
    selection: Selection,
    say: Callable[[str], None] = lambda message: None,
) -> Product:
    began = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notes:
        start = load_start(pair.init)
        source = load_cloud(pair.source, "source", selection)
        target = load_cloud(pair.target, "target", selection)
    for cloud in (source, target):
        skipped = f", without {cloud.skipped:,} empty readings" if cloud.skipped else ""
        say(f"{cloud.name}: {len(cloud.points):,} points{skipped}")
    read = time.perf_counter()
    with cores(available_cores()):
        result = align(source.points, target.points, start, settings, say)
    registered = time.perf_counter()

    aligned, before = result.apply(source.points), source.points
    if start is not None:
        before = before @ start[:3, :3].T + start[:3, 3]
    transform, picture = io.BytesIO(), io.BytesIO()
    np.savetxt(transform, result.transform, "%.17g")
    before_and_after(before, aligned, target.points).save(picture, "png")
    files = {
        "transform.txt": transform.getvalue(),
        "aligned.ply": encode_ply(aligned),
        "before-after.png": picture.getvalue(),
    }
    report = {
        **{
            role: {"file": cloud.name, "points": len(cloud.points), "skipped": cloud.skipped}
            for role, cloud in (("source", source), ("target", target))
        },
        "init": pair.init,
        **vars(result),
        "warnings": [*(str(note.message) for note in notes), *result.warnings],
        "timings": {
            "read": read - began,
            "register": registered - read,
            "draw": time.perf_counter() - registered,
        },
    }
    return Product(files, report)
