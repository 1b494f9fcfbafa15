"""One input, settings and seed give one model, wherever it is computed."""

import os
import subprocess
import sys

import numpy as np
import pytest

from re_dist import OPQ, RQ, KMeans
from re_dist.quantisers.opq import plan as opq

ROWS = np.random.default_rng(0).gamma(2, 20, (13_000, 35)).astype(np.float32)
JOBS = {
    "kmeans": lambda **where: KMeans(150, steps=9, random_state=1, **where),
    "exact": lambda **where: KMeans(
        20, steps=3, search="exact", init="k-means++", metric="ip", random_state=1, **where
    ),
    "rq": lambda **where: RQ(4, bits=5, splits=2, steps=3, random_state=1, **where),
    "opq": lambda **where: OPQ(5, bits=6, steps=4, random_state=1, **where),
}


def bytes_of(model):
    names = "rotation_", "codebooks_", "cluster_centers_"
    arrays = [getattr(model, name) for name in names if hasattr(model, name)]
    return [array.tobytes() for array in arrays], model.error_


@pytest.fixture(autouse=True)
def opq_expands_on_a_sample(monkeypatch):
    monkeypatch.setitem(opq.PRESETS, "balanced", opq.PRESETS["balanced"]._replace(early_rows=9000))


@pytest.fixture
def files(tmp_path):
    for i, part in enumerate(np.split(ROWS, [17, 5000])):
        np.save(tmp_path / f"part-{i}.npy", part)
    return tmp_path


@pytest.mark.parametrize("job", JOBS)
def test_threads_and_files_change_nothing(job, files):
    expected = bytes_of(JOBS[job](threads=1).fit(ROWS))
    assert bytes_of(JOBS[job](threads=3).fit(files)) == expected


@pytest.mark.parametrize(
    ("job", "workers"),
    [("kmeans", 1), ("kmeans", 2), ("kmeans", 3), ("exact", 2), ("opq", 3), ("rq", 3)],
)
def test_actors_change_nothing(job, workers, files, ray_address):
    source = ROWS if workers == 2 else files
    assert bytes_of(JOBS[job](workers=workers).fit(source)) == bytes_of(JOBS[job]().fit(ROWS))


def test_the_last_steps_see_every_row_unless_a_sample_is_asked_for():
    report = JOBS["opq"]().fit(ROWS).report_
    assert [step["rows"] for step in report["history"]] == [9000] * 5 + [13_000] * 3
    report = JOBS["kmeans"](sample=2000).fit(ROWS).report_
    assert {step["rows"] for step in report["history"]} == {2000} == {report["rows_used"]}


def test_a_cpu_without_wide_vectors_reaches_the_same_error_and_never_imports_ray(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    script = (
        "import re_dist, sys\n"
        "print(re_dist.KMeans(150, steps=9, random_state=1).fit('rows.npy').error_)\n"
        "print(re_dist.OPQ(5, bits=6, steps=4, random_state=1).fit('rows.npy').error_)\n"
        "assert not {'ray', 'numba'} & set(sys.modules)"
    )
    plain = {"RE_DIST_CPU": "generic", "FAISS_OPT_LEVEL": "generic"}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | plain
    )
    expected = [JOBS[job]().fit(ROWS).error_ for job in ("kmeans", "opq")]
    assert list(map(float, printed.split())) == pytest.approx(expected, rel=0.01)
