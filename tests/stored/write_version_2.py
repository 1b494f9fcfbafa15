"""Wrote version-2/. Do not run it to mend a test.

It runs only with the package of commit 295cee8, whose internals it uses to watch jobs:

    python -m tests.stored.write_version_2

Files are kept as that release wrote them, without the pictures. A job in unfinished/ holds every
file that it had among its checkpoints, and `cuts.json` lists those that it had at each moment.
`digests.json` has the texts behind the digests that depend on a path, for `moving.py`.
"""

import contextlib
import hashlib
import json
import pickle
import re
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from PIL import Image

from re_dist import OPQ, RQ, KMeans, build_index, remove_from_index
from re_dist.cli.main import main
from re_dist.engine import job
from re_dist.engine.checkpoints import Checkpoints
from re_dist.io import output
from tests.stored import jobs_2
from tests.stored.inputs import FEW, FITTED_FILES, NEW, D

STORED = Path(__file__).resolve().parent / "version-2"
MIDDLE = 6
"""The one step in each stage at which a checkpoint is kept, besides the last."""


class Killed(BaseException):
    pass


def write_job(name, command):
    folder, files, cuts = Path(f"finished/{name}"), {}, {}
    save, publish = Checkpoints.save, output.OutputFolder.publish

    def cut(label):
        found = (file for file in (folder / ".re-dist/checkpoints").rglob("*") if file.is_file())
        now = {str(file.relative_to(folder)): file.read_bytes() for file in found}
        assert all(files.setdefault(file, data) == data for file, data in now.items())
        cuts[label] = sorted(now)

    def save_and_cut(self, stage, snapshot, table=None):
        if table is None or len(snapshot.history) == MIDDLE:
            save(self, stage, snapshot, table)
            cut(stage if table is None else f"{stage}, in the middle")

    def cut_and_publish(self, report):
        cut("all but published")
        publish(self, report)

    with (
        mock.patch.object(Checkpoints, "save", save_and_cut),
        mock.patch.object(output.OutputFolder, "publish", cut_and_publish),
        mock.patch.multiple(job, LEAST_SECONDS=0, WORK_PER_CHECKPOINT=0),
    ):
        assert main([*command.split(), "-o", str(folder)]) == 0
    if name in jobs_2.UNFINISHED:
        for file, data in (files | {"cuts.json": json.dumps(cuts, indent=0).encode()}).items():
            (path := Path("unfinished", name, file)).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)


def write_mid_edit(name, moves):
    folder, move, made = f"mid-edit/{name}", output._move, []

    def move_or_die(source, target):
        if len(made) == moves:
            raise Killed
        made.append(move(source, target))

    shutil.copytree("finished/shards", folder)
    with mock.patch.object(output, "_move", move_or_die), contextlib.suppress(Killed):
        main(jobs_2.MID_EDIT.format(folder).split())
    assert Path(folder, output.JOURNAL).exists()


def write_adds():
    for name in jobs_2.ADDS:
        shutil.copytree("finished/flat", f"adds/{name}")
    for name in ("last", "earlier"):
        assert main(jobs_2.ADD.format(f"adds/{name}").split()) == 0
    build_index("queries.npy", "adds/earlier", add_to="adds/earlier")
    remove_from_index("adds/earlier", [3])
    build_index(NEW, "adds/array", add_to="adds/array")
    for name, owner, step in (
        ("committed", output, "_move"),
        ("uncommitted", output.OutputFolder, "publish"),
    ):
        with mock.patch.object(owner, step, side_effect=Killed), contextlib.suppress(Killed):
            main(jobs_2.ADD.format(f"adds/{name}").split())


def write_pickles():
    shared = {"steps": 4, "max_iter": 2, "random_state": 1}
    makers = {
        "kmeans": lambda **more: KMeans(5, **shared, **more),
        "opq": lambda: OPQ(2, bits=4, **shared),
        "rq": lambda: RQ(2, bits=4, **shared),
    }
    frame, models = pd.DataFrame(FEW, columns=[f"x{j}" for j in range(D)]), {}
    for name, make in makers.items():
        models[f"{name}-unfitted"] = make()
        models[f"{name}-array"] = make().fit(FEW)
        models[f"{name}-frame"] = make().fit(frame)
        models[f"{name}-loaded"] = type(make()).load(f"finished/{name}")
        models[f"{name}-frame"].save(f"saved/{name}")
    models["rq-ordered"] = RQ(3, bits=4, ordered=True, **shared).fit(FEW)
    models["kmeans-partial"] = makers["kmeans"]().partial_fit(FEW).partial_fit(NEW)
    models["kmeans-partial"].save("saved/kmeans-partial")
    models["kmeans-labelled"] = makers["kmeans"]().fit("few.npy")
    for file in FITTED_FILES:  # after a sample, the pickle holds readers in the place of labels
        kind = file.partition(".")[2]
        column = "2-9" if kind == "csv" else None
        models[f"kmeans-{kind}"] = makers["kmeans"](column=column, sample=200).fit(file)
    Path("pickles").mkdir()
    for name, model in models.items():
        Path(f"pickles/{name}.pickle").write_bytes(pickle.dumps(model))


@contextlib.contextmanager
def digests_noted(file):
    sha256, texts = hashlib.sha256, {}

    def noting(data=b"", **options):
        text = bytes(data).decode("latin-1")
        if jobs_2.WRITTEN_IN in text or texts.keys() & set(re.findall("[0-9a-f]{16}", text)):
            texts[sha256(data).hexdigest()[:16]] = text
        return sha256(data, **options)

    with mock.patch.object(hashlib, "sha256", noting):
        yield
    Path(file).write_text(json.dumps(list(texts.values()), indent=0))


def write_all():
    jobs_2.write_inputs(".")
    shutil.copy(STORED.with_name("version-1") / "few.parquet", ".")
    np.save("cloud.npy", FEW[:, :3])
    Image.fromarray((np.kron(FEW[:D] > 0, np.ones((8, 8))) * 255).astype("B")).save("image.png")
    with digests_noted(STORED / "digests.json"):
        for name, command in jobs_2.FINISHED.items():
            write_job(name, command)
        write_mid_edit("before", 0)
        write_mid_edit("amid", 1)
        write_adds()
    write_pickles()
    for part in ("finished", "unfinished", "mid-edit", "adds", "saved", "pickles"):
        shutil.copytree(part, STORED / part, ignore=shutil.ignore_patterns("*.png"))


if __name__ == "__main__":
    STORED.mkdir()
    Path(jobs_2.WRITTEN_IN).mkdir()
    try:
        with contextlib.chdir(jobs_2.WRITTEN_IN):
            write_all()
    finally:
        shutil.rmtree(jobs_2.WRITTEN_IN)
