"""Nothing damaged passes `inspect --check`, is loaded, or is carried into the next version."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from re_dist import InputError, KMeans, open_index, remove_from_index
from re_dist.cli.main import main
from tests.index.kit import keyed, saved
from tests.writes.kit import ROWS, add, build, files, keys, zero

TRAIN, INDEX = "--steps 0 --max-iter 1", "--steps 0 --preset fast --factory IVF4"
OUTPUTS = {
    "kmeans": f"kmeans rows.npy -k 8 --labels {TRAIN}",
    "opq": f"opq rows.npy -m 2 --bits 4 {TRAIN}",
    "rq": f"rq rows.npy -m 2 --bits 4 {TRAIN}",
    "encode": "encode ../opq/out rows.npy",
    "ids": f"index rows.parquet --id-column key {INDEX},SQ8",
    "shards": f"index rows.npy --shards 2 {INDEX},SQ8",
    "lists-on-disk": f"index rows.npy --memory 100 {INDEX},Flat",
    "search": "search ../ids/out --queries rows.npy -k 3",
    "evaluate": "evaluate ../shards/out --queries rows.npy",
}
PLACES = 4
"""Drawn in each file, beside its first and its last bytes."""


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """The folder of an output, which is made when first asked for."""
    root = tmp_path_factory.mktemp("outputs")

    def output(name):
        if not (root / name).exists():
            words = OUTPUTS[name].split()
            for word in words[1:2] * words[1].startswith("../"):
                output(word.split("/")[1])
            (root / name).mkdir()
            with pytest.MonkeyPatch.context() as patch:
                patch.chdir(root / name)
                keyed("rows.parquet", np.load(saved("rows.npy", ROWS)), keys(0, 400))
                assert main([*words, "-o", "out"]) == 0
        return root / name / "out"

    return output


@pytest.mark.parametrize("name", OUTPUTS)
def test_64_zeroed_bytes_anywhere_fail_the_check_by_name(name, outputs, run):
    folder, rng = Path(shutil.copytree(outputs(name), "out")), np.random.default_rng(0)
    found = sorted(file for file in folder.rglob("*") if file.is_file())
    assert len(found) >= 3
    for file in found:
        whole, last, struck = file.read_bytes(), file.stat().st_size - 64, 0
        for at in (0, last, *rng.integers(last, size=PLACES)):
            if zero(file, at, 64):
                assert file.name in run("inspect out --check", 2), at
                struck += 1
            file.write_bytes(whole)
        assert struck
    run("inspect out --check")


def stale(file):
    old = file.read_bytes()
    add(ROWS[:50] + 1)
    file.write_bytes(old)


def zeroed(file):
    assert zero(file, file.stat().st_size // 2, 4096)


@pytest.mark.parametrize("damage", [stale, zeroed])
def test_a_damaged_index_is_not_checked_opened_edited_or_copied(damage, run):
    build()
    damage(Path("index/index.faiss"))
    before = files()
    assert "index.faiss" in run("inspect index --check", 2)
    saved("new.npy", ROWS[:5])
    assert "index.faiss" in run("index new.npy --add-to index -o copy", 2)
    for use in (open_index, lambda at: remove_from_index(at, [0]), lambda at: add(ROWS[:5], at)):
        with pytest.raises(InputError, match=r"index\.faiss"):
            use("index")
    assert files() == before and not Path("copy/report.json").exists()


def test_an_edit_does_not_vouch_for_a_damaged_shard_that_it_leaves_alone(run):
    build(shards=2)
    zeroed(Path("index/shard-00001.faiss"))
    main(["remove", "index", "--ids", str(saved("gone.npy", [0]))])
    assert "shard-00001.faiss" in run("inspect index --check", 2)


def test_damaged_centroids_are_not_checked_loaded_or_used(run):
    saved("rows.npy", ROWS)
    run(f"kmeans rows.npy -k 100 {TRAIN} -o model")
    assert zero("model/centroids.npy", 1000, 4096)
    for command in ("inspect model --check", "encode model rows.npy -o labels"):
        assert "centroids.npy" in run(command, 2)
    with pytest.raises(InputError, match=r"centroids\.npy"):
        KMeans.load("model")
