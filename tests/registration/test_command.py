import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from plyfile import PlyData

from harness.scans import scan_pair
from re_dist.cli.main import main


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pair = scan_pair("blob", 0, 25, points=1200)
    np.savetxt("scan.xyz", np.r_[pair.source, [[np.nan] * 3]])
    np.save("model.npy", pair.target)
    return pair


def report(folder="out"):
    with open(f"{folder}/report.json") as file:
        return json.load(file)


def test_it_writes_the_transform_the_cloud_the_figures_and_a_picture(pair, capsys):
    assert main(["register", "scan.xyz", "model.npy", "-o", "out"]) == 0
    transform = np.loadtxt("out/transform.txt")
    np.testing.assert_allclose(transform, pair.truth, atol=0.01)
    vertices = PlyData.read("out/aligned.ply")["vertex"]
    aligned = np.column_stack([vertices[axis] for axis in "xyz"])
    np.testing.assert_allclose(aligned, pair.source @ transform[:3, :3].T + transform[:3, 3])
    with Image.open("out/before-after.png") as picture:
        assert {(0x2B, 0x6C, 0xB0), (0xDD, 0x6B, 0x20)} <= {c for _, c in picture.getcolors(10**6)}
    found = report()
    assert found["transform"] == transform.tolist()
    assert (found["source"]["points"], found["source"]["skipped"]) == (1200, 1)
    assert found["overlap"] > 0.95 and 0 < found["rmse"] < 0.1 and found["warnings"] == []
    assert found["fitness"] == found["overlap"] and 0 < found["inlier_rmse"] < 0.1
    said = capsys.readouterr()
    assert "overlap" in said.out and "fitness" in said.out
    line = said.err.splitlines()[0]
    assert re.search(r"read 1,200 points .*scan.xyz \(left out 1 .* 1,200 points .*model.npy", line)


@pytest.mark.slow
def test_its_transform_serves_as_a_starting_pose(pair):
    np.save("turned.npy", pair.target * [-1, -1, 1])
    search = ["--global", "--time-limit", "200", "-o", "out"]
    assert main(["register", "scan.xyz", "turned.npy", *search]) == 0
    assert report()["certificate"]["gap"] <= report()["certificate"]["tolerance"]
    again = ["--init", "out/transform.txt", "--steps", "0", "-o", "b"]
    assert main(["register", "scan.xyz", "turned.npy", *again]) == 0
    expected = np.diag([-1, -1, 1, 1]) @ pair.truth
    np.testing.assert_allclose(np.loadtxt("b/transform.txt"), expected, atol=0.03)


def test_a_warning_is_shown_even_when_quiet(pair, capsys):
    np.save("mirror.npy", pair.target * [1, 1, -1])
    assert main(["register", "scan.xyz", "mirror.npy", "-q", "-o", "out"]) == 0
    assert "warning: the fit is poor" in capsys.readouterr().err
    assert report()["warnings"]


def test_noise_gets_no_pose_and_no_folder(pair, capsys):
    np.save("noise.npy", np.random.default_rng(0).normal(size=(1000, 3)))
    assert main(["register", "scan.xyz", "noise.npy", "-q", "-o", "out"]) == 2
    assert "error: no pose was found" in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "arguments",
    ["scan.xyz", "scan.xyz gone.ply", "scan.xyz .", "scan.xyz --pairs a", "--pairs scan"],
)
def test_bad_input_exits_with_one_line_and_leaves_nothing(pair, arguments, capsys, tmp_path):
    assert main(["register", *arguments.split(), "-o", "out"]) == 2
    assert capsys.readouterr().err.count("\n") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("on_ray", [False, True])
def test_one_bad_pair_is_reported_and_the_rest_finish(pair, on_ray, request, capsys, tmp_path):
    where = (
        ["--address", request.getfixturevalue("ray_address"), "--workers", "1"] if on_ray else []
    )
    np.savetxt("pose.txt", pair.truth)
    (tmp_path / "bad.ply").write_text("ply\n")
    (tmp_path / "lists").mkdir()
    (tmp_path / "lists/pairs.csv").write_text(
        "Target;Source;Init\n../model.npy;../scan.xyz;\n../model.npy;../bad.ply;\n"
        f"{tmp_path}/model.npy;../scan.xyz;../pose.txt\n",
        "utf-8-sig",
    )
    assert main(["register", "--pairs", "lists/pairs.csv", "-o", "out", *where]) == 1
    first, second, third = report()["pairs"]
    assert "bad.ply" in second["error"] and second["error"] in capsys.readouterr().err
    for entry in (first, third):
        assert entry["error"] is None
        transform = np.loadtxt(f"out/{entry['name']}/transform.txt")
        np.testing.assert_allclose(transform, pair.truth, atol=0.01)
