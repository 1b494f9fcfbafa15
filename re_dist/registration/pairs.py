"""Pairs of files: a list of them, and the way from one to the bytes of its results."""

import io
import math
import os
import re
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import PurePath

import numpy as np

from re_dist.common.plurals import counted
from re_dist.common.threads import cores
from re_dist.engine.batch import Product
from re_dist.engine.machine import available_cores
from re_dist.errors import InputError
from re_dist.io.formats.part import Selection, guarded, read_whole
from re_dist.io.formats.text.decoding import decode, unpacked
from re_dist.io.formats.text.records import WHITESPACE, records
from re_dist.io.storage import Location
from re_dist.registration.clouds import Cloud, load_cloud
from re_dist.registration.formats import encode_ply
from re_dist.registration.picture import before_and_after
from re_dist.registration.pipeline import align
from re_dist.registration.pose import IDENTITY, Pose
from re_dist.registration.result import Registration
from re_dist.registration.settings import Settings
from re_dist.registration.start import load_start

COLUMNS = ("source", "target", "init")


@dataclass(frozen=True)
class Pair:
    source: Location
    target: Location
    init: Location | None = None

    def describe(self) -> dict[str, object]:
        return {"source": {"file": self.source}, "target": {"file": self.target}}


def read_pairs(path: str) -> list[Pair]:
    """A source, a target and perhaps a starting pose on each line, relative to the list."""
    where = Location.parse(path)
    data = guarded(where, lambda: unpacked(read_whole(where)))
    if not decode(data)[1]:
        raise InputError(
            "is not UTF-8, so its file names are uncertain", "save it as that", at=where
        )
    for separator in ("\t", ";", ",", WHITESPACE):
        rows = [row for row in guarded(where, partial(records, data, separator)) if not row.comment]
        if rows and len(rows[0].cells) > 1:
            break
    order = list(COLUMNS)
    if rows and {"source", "target"} <= set(names := [c.strip().lower() for c in rows[0].cells]):
        order, rows = names, rows[1:]
    pairs = []
    for line, cells, _ in rows:
        given = {name: cell.strip() for name, cell in zip(order, cells, strict=False)}
        if not (given.get("source") and given.get("target")) or "".join(cells[len(order) :]):
            raise InputError("should be SOURCE,TARGET or SOURCE,TARGET,INIT", at=where, line=line)
        pairs.append(Pair(*(_beside(where, given[name]) for name in COLUMNS if given.get(name))))
    if not pairs:
        raise InputError("lists no pairs", at=where)
    return pairs


def folder_names(pairs: list[Pair]) -> list[str]:
    """For each pair's results, such as 0001-scan."""
    stems = (re.sub(r"[^\w-]", "_", PurePath(pair.source.name).stem)[:50] for pair in pairs)
    return [f"{number:04}-{stem}" for number, stem in enumerate(stems, 1)]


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
    say(f"read {_described(source)} and {_described(target)}")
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
        "fitness": result.fitness,
        "warnings": [*(str(note.message) for note in notes), *result.warnings],
        "timings": {
            "read": read - began,
            "register": registered - read,
            "draw": time.perf_counter() - registered,
        },
    }
    return Product(files, report, _summary(result))


def _described(cloud: Cloud) -> str:
    skipped = f" (left out {counted(cloud.skipped, 'empty reading')})" if cloud.skipped else ""
    return f"{len(cloud.points):,} points from {cloud.name}{skipped}"


def _summary(result: Registration) -> str:
    angle = Pose(result.transform[:3, :3], result.transform[:3, 3]).angle_to(IDENTITY)
    text = (
        f"rotated by {math.degrees(angle):.2f} degrees; "
        f"fitness {result.fitness:.3f} (the overlap within {result.overlap_distance:.3g}); "
        f"inlier rmse {result.inlier_rmse:.4g}"
    )
    if proof := result.certificate:
        verdict = "certified" if proof.certified else "not certified"
        text += f"; {verdict}: error {proof.error:.3g}, lower bound {proof.lower_bound:.3g}"
    return text


def _beside(where: Location, path: str) -> Location:
    if "://" in path or os.path.isabs(os.path.expanduser(path)):
        return Location.parse(path)
    return where.parent / path
