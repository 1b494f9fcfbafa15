"""Jobs that release 0.1.0 left unfinished, which `--resume` must go on from.

Later releases may train better and other processors round differently, so only what was finished
is compared exactly. A step's stored seconds show that it was not taken again.
"""

import json
from pathlib import Path

import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from re_dist.quantisers.kmeans.plan import refining
from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser
from tests.stored import naive
from tests.stored.inputs import FEW, MANY, PART_ROWS, QUERIES, ROWS, UNFINISHED
from tests.stored.moving import HEADER, STORED, arrays_of, report_of


def checkpoint(name, stage):
    (file,) = Path(f"unfinished/{name}/.re-dist/checkpoints/{stage}").glob("*/driver.npz")
    return file


def history(name, stage):
    return json.loads(arrays_of(checkpoint(name, stage))[HEADER].tobytes())["history"]


def resume(run, name):
    said = run(f"{UNFINISHED[name]} -o unfinished/{name} --resume")
    assert not Path(f"unfinished/{name}/.re-dist").exists()
    return said, report_of(f"unfinished/{name}")


def assert_goes_on(steps, stored):
    assert len(steps) > len(stored)
    for step, before in zip(steps, stored, strict=False):
        assert before.items() <= step.items()
    mus = [step["mu"] for step in steps[:13]]
    np.testing.assert_allclose(mus, np.geomspace(0.5, 1, 13))


def opened(name):
    index = faiss.read_index(f"unfinished/{name}/index.faiss")
    faiss.extract_index_ivf(index).nprobe = 4
    return index


@pytest.mark.parametrize("name", ["kmeans", "opq"])
def test_training_goes_on_in_mid_schedule(name, run):
    """k-means stopped just after a move, with candidate lists and the halves of its clusters."""
    stored = history(name, {"kmeans": "kmeans-0", "opq": "opq"}[name])
    _, report = resume(run, name)
    assert_goes_on(report["history"], stored)
    arrays = {file.stem: np.load(file) for file in Path("unfinished", name).glob("*.npy")}
    if name == "kmeans":
        fit = arrays["centroids"][naive.labels(ROWS, **arrays)]
    else:
        fit = naive.decoded(naive.codes(ROWS, **arrays), **arrays)
    assert report["error"] == pytest.approx(naive.error(ROWS, fit), rel=1e-5)
    unbroken = report_of(f"finished/{name}")
    assert report["error"] < 1.02 * unbroken["error"]
    # The next step is the one that needs the rows' remembered labels most.
    now, then = (whole["history"][len(stored)]["error"] for whole in (report, unbroken))
    assert now == pytest.approx(then, rel=0.01)


def test_kmeans_refines_what_it_had_trained_where_it_now_takes_no_schedule(run, monkeypatch):
    monkeypatch.setattr(
        KMeansQuantiser, "plan", lambda self, n, d: refining(self._scheduled(n, d), 2)
    )
    trained = arrays_of(checkpoint("kmeans", "kmeans-0"))["centroids"]
    survey = arrays_of(checkpoint("kmeans", "kmeans-survey"))
    centroids = trained / survey["scale"] + survey["centre"]
    first, second = resume(run, "kmeans")[1]["history"]
    error = naive.error(ROWS, centroids[naive.labels(ROWS, centroids)])
    assert second["error"] < first["error"] == pytest.approx(error, rel=1e-4)


def test_encode_keeps_the_part_that_was_done(run):
    said, report = resume(run, "encode")
    assert "part 1/2" in said and "part 2/2" not in said
    parts = sorted(Path("unfinished/encode").glob("*.parquet"))
    kept = STORED / "unfinished/encode/.re-dist/checkpoints/parts" / parts[1].name
    assert parts[1].read_bytes() == kept.read_bytes()
    table = pa.concat_tables(map(pq.read_table, parts))
    np.testing.assert_array_equal(table["id"], np.arange(len(MANY)))
    codes = table["code"].combine_chunks().flatten().to_numpy().reshape(len(MANY), -1)
    arrays = {file.stem: np.load(file) for file in Path("finished/opq").glob("*.npy")}
    assert np.mean(codes == naive.codes(MANY, **arrays)) > 0.9999  # but for near ties
    error = naive.error(MANY, naive.decoded(codes, **arrays))
    assert report["error"] == pytest.approx(error, rel=1e-5)


def test_index_goes_on_training_its_centroids(run):
    stored = history("index-centroids", "centroids-0")
    _, report = resume(run, "index-centroids")
    trained = report["training"]["centroids"]
    assert_goes_on(trained["history"], stored)
    assert trained["error"] < stored[0]["error"]
    found = opened("index-centroids").search(QUERIES, 10)[1]
    np.testing.assert_array_equal(found, naive.neighbours(QUERIES, FEW))


def test_index_goes_on_training_its_codebooks(run):
    coarse, fine = (history("index-codebooks", stage) for stage in ("centroids-0", "codebooks"))
    _, report = resume(run, "index-codebooks")
    centroids, codebooks = (report["training"][part] for part in ("centroids", "codebooks"))
    assert [step["seconds"] for step in centroids["history"]] == [s["seconds"] for s in coarse]
    assert_goes_on(codebooks["history"], fine)
    assert codebooks["error"] < fine[0]["error"]
    found = opened("index-codebooks").search(QUERIES, 10)[1]
    assert naive.recall(found, naive.neighbours(QUERIES, FEW)) > 0.6


def test_index_keeps_its_training_and_the_codes_that_were_done(run):
    trained = arrays_of(checkpoint("index-codes", "trained"))
    part = arrays_of(checkpoint("index-codes", "part-000001"))
    said, report = resume(run, "index-codes")
    assert "part 1/2" in said and "part 2/2" not in said
    assert json.loads(trained["report"].tobytes()).items() <= report["training"].items()
    index = opened("index-codes")
    assert index.ntotal == len(MANY)
    np.testing.assert_array_equal(index.quantizer.reconstruct_n(), trained["centroids"])
    index.make_direct_map()
    codes = np.column_stack([part["lists"], part["codes"]]).astype(np.uint8)
    np.testing.assert_array_equal(index.reconstruct_n(PART_ROWS, 200), index.sa_decode(codes))
    assert naive.error(MANY, index.reconstruct_n()) < 0.01 * MANY.var(axis=0).sum()


def test_evaluate_keeps_the_truth_that_it_found(run):
    # Another search would give the same neighbours, so the stored ones are marked by their order.
    file = checkpoint("evaluate", "truth")
    arrays = arrays_of(file)
    np.savez(file, **arrays | {"ids": arrays["ids"][:, ::-1]})
    _, report = resume(run, "evaluate")
    truth = np.load("unfinished/evaluate/truth.npy")
    np.testing.assert_array_equal(truth[:, ::-1], naive.neighbours(QUERIES, FEW))
    now, then = (
        {point["nprobe"]: point["recall"]["10@10"] for point in whole["results"]}
        for whole in (report, report_of("finished/evaluation"))
    )
    assert now == pytest.approx(then)
