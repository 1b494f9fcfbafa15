"""After an edit, the report compares the rows with those at training."""

import shutil

import faiss
import numpy as np
import pytest

from re_dist import build_index
from tests.index.kit import build, read, report, run, saved, vectors
from tests.stored.inputs import NEW
from tests.stored.moving import STORED

ROWS, MORE = vectors(1000), vectors(1000, seed=1)


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    build(ROWS, folder := tmp_path_factory.mktemp("index"), "IVF12,PQ4x4fsr")
    return folder


@pytest.mark.parametrize("factory", ["IVF12,SQ4", "OPQ2_8,PQ2", "IVF12,RQ2x4"])
def test_the_errors_are_those_that_faiss_finds(factory, tmp_path):
    build(ROWS, tmp_path, factory)
    drift, stored = build_index(MORE, tmp_path, add_to=tmp_path)["drift"], read(tmp_path)
    if ivf := faiss.try_extract_index_ivf(stored):
        ivf.make_direct_map()
    else:
        faiss.downcast_VectorTransform(stored.chain.at(0)).set_is_orthonormal()
    decoded = stored.reconstruct_n(0, 2000)
    for when, rows, back in (
        ("at_training", ROWS, decoded[:1000]),
        ("new_rows", MORE, decoded[1000:]),
    ):
        assert drift[when]["code_error"] == pytest.approx(
            np.square(rows - back).sum(1).mean(), 1e-3
        )
        if ivf:
            distances, lists = ivf.quantizer.search(rows, 1)
            shared = ((lists == lists.T).sum() - 1000) / (1000 * 999)
            assert drift[when]["list_error"] == pytest.approx(distances.mean(), 1e-3)
            assert drift[when]["imbalance"] == pytest.approx(12 * shared)


@pytest.mark.parametrize(
    ("rows", "reasons"),
    [
        (MORE, []),
        (MORE[:3] * 1.5, []),  # too few to matter
        (MORE[:, ::-1], ["list error", "code error"]),
        (np.repeat(ROWS[:1], 900, axis=0), ["imbalance"]),
        (vectors(16_000, seed=2), ["has grown from 1,000 rows to 17,000"]),
    ],
    ids=["alike", "few", "unlike", "one place", "many"],
)
def test_the_command_says_when_retraining_would_pay(rows, reasons, index, tmp_path, capsys):
    assert (
        run("index", saved(tmp_path / "x.npy", rows), "--add-to", index, "-o", tmp_path / "o") == 0
    )
    printed = capsys.readouterr().out
    advice = "\n".join(line for line in printed.splitlines() if "retraining would pay" in line)
    assert "new rows: list error" in printed
    assert bool(advice) == bool(reasons) and all(reason in advice for reason in reasons)


@pytest.mark.parametrize(("gone", "advised"), [(950, True), (300, False)])
def test_a_removal_says_so_too(gone, advised, index, tmp_path, capsys):
    ids = saved(tmp_path / "gone.npy", np.arange(gone))
    assert run("remove", index, "--ids", ids, "-o", tmp_path / "o") == 0
    advice = "retraining would pay: the index has shrunk from 1,000 rows to 50"
    assert (advice in capsys.readouterr().out) == advised
    assert bool(report(tmp_path / "o")["drift"]["retrain"]) == advised


def test_small_adds_that_each_pass_are_counted_together(index, tmp_path):
    folder, unlike, advised = shutil.copytree(index, tmp_path / "index"), MORE[:, ::-1], []
    for at in range(0, 60, 12):
        drift = build_index(unlike[at : at + 12], folder, add_to=folder)["drift"]
        advised.append(bool(drift["retrain"]))
    assert not advised[0] and advised[-1] and drift["since_training"]["rows"] == 60


def test_an_index_of_the_first_release_is_compared_with_its_training(tmp_path):
    old = STORED / "finished/fast-scan"
    drift = build_index(3 * NEW, tmp_path, add_to=old)["drift"]
    assert drift["at_training"]["code_error"] == report(old)["training"]["codebooks"]["error"]
    assert len(drift["retrain"]) == 2
