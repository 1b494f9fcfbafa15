"""Wrote version-1/finished, unfinished, pickles and few.parquet. Do not run it to mend a test.

It runs only with the package of commit 6c2bbfc, whose internals it uses to interrupt jobs:

    python -m tests.stored.write_version_1

Files are kept as that release wrote them. To save space, the plots are left out, and so is the
first part of each encoding, as if it had been lost: it has 65,536 rows, and the second has 200.
"""

import contextlib
import pickle
import shutil
from pathlib import Path
from unittest import mock

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from re_dist import OPQ, KMeans
from re_dist.cli.main import main
from re_dist.cli.progress import Progress
from re_dist.engine import job
from re_dist.engine.checkpoints import Checkpoints
from tests.stored.inputs import FEW, FINISHED, FITTED_FILES, UNFINISHED, WRITTEN_IN, D, write_inputs

STORED = Path(__file__).resolve().parent / "version-1"
INTERRUPTED = 130


@contextlib.contextmanager
def stopped_at_checkpoint(stage, wanted):
    """Ctrl-C after the first checkpoint of `stage` that is `wanted`; its others are skipped."""
    save = Checkpoints.save

    def save_and_stop(self, name, snapshot, table=None):
        if name == stage and wanted(snapshot):
            save(self, name, snapshot, table)
            raise KeyboardInterrupt
        if table is None:
            save(self, name, snapshot)

    with (
        mock.patch.object(Checkpoints, "save", save_and_stop),
        mock.patch.multiple(job, LEAST_SECONDS=0, WORK_PER_CHECKPOINT=0),
    ):
        yield


def stopped_at_message(ending):
    def say(self, message):
        if message.endswith(ending):
            raise KeyboardInterrupt

    return mock.patch.object(Progress, "say", say)


def just_moved(snapshot):
    arrays = snapshot.parameters
    optional = {"heirs", "directions", "cuts"} <= arrays.keys()
    return optional and arrays["lists"].size and len(snapshot.history) >= 6


def six_steps_in(snapshot):
    return len(snapshot.history) == 6


def write_jobs():
    for name, command in FINISHED.items():
        assert main([*command.split(), "-o", f"finished/{name}"]) == 0
    stops = {
        "kmeans": stopped_at_checkpoint("kmeans-0", just_moved),
        "opq": stopped_at_checkpoint("opq", six_steps_in),
        "encode": stopped_at_message("part 2/2"),
        "index-centroids": stopped_at_checkpoint("centroids-0", six_steps_in),
        "index-codebooks": stopped_at_checkpoint("codebooks", six_steps_in),
        "index-codes": stopped_at_message("part 2/2"),
        "evaluate": stopped_at_checkpoint("truth", lambda snapshot: True),
    }
    for name, command in UNFINISHED.items():
        with stops[name]:
            assert main([*command.split(), "-o", f"unfinished/{name}"]) == INTERRUPTED
    Path("unfinished/encode/.re-dist/checkpoints/parts/part-000000.parquet").unlink()
    shutil.rmtree("unfinished/index-codes/.re-dist/checkpoints/part-000000")


def write_pickles():
    def kmeans(**more):
        return KMeans(5, steps=4, max_iter=2, random_state=1, **more)

    def opq():
        return OPQ(2, bits=4, steps=4, max_iter=2, random_state=1)

    frame, models = pd.DataFrame(FEW, columns=[f"x{j}" for j in range(D)]), {}
    for name, make in (("kmeans", kmeans), ("opq", opq)):
        models[f"{name}-unfitted"] = make()
        models[f"{name}-array"] = make().fit(FEW)
        models[f"{name}-frame"] = make().fit(frame)
    for file in FITTED_FILES:
        kind = file.partition(".")[2]
        models[f"kmeans-{kind}"] = kmeans(column="2-9" if kind == "csv" else None).fit(file)
    Path("pickles").mkdir()
    for name, model in models.items():
        Path(f"pickles/{name}.pickle").write_bytes(pickle.dumps(model))


if __name__ == "__main__":
    Path(WRITTEN_IN).mkdir()
    try:
        with contextlib.chdir(WRITTEN_IN):
            write_inputs(".")
            column = pa.FixedSizeListArray.from_arrays(FEW.reshape(-1), D)
            pq.write_table(pa.table({"vector": column}), "few.parquet")
            write_jobs()
            write_pickles()
            for part in ("finished", "unfinished", "pickles"):
                shutil.copytree(part, STORED / part, ignore=shutil.ignore_patterns("*.png"))
            shutil.copy("few.parquet", STORED)
    finally:
        shutil.rmtree(WRITTEN_IN)
