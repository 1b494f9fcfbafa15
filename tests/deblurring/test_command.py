import json

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from harness.blurs import blur, correlation, page, psnr
from re_dist.cli.main import main

KERNEL = np.eye(5) / 5
SHARP = page((80, 96), 2)
BLURRED = blur(SHARP, KERNEL)
FILES = ["comparison.png", "image.png", "kernel.npy", "kernel.png"]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    (tmp_path / "in").mkdir()
    Image.fromarray(BLURRED).save("in/a.png")
    np.save("kernel.npy", KERNEL)


def report():
    with open("out/report.json") as file:
        return json.load(file)


def test_it_writes_the_image_the_kernel_and_a_picture(capsys):
    assert main(["deblur", "in/a.png", "--kernel-size", "7", "-o", "out"]) == 0
    assert report()["files"] == FILES
    assert correlation(np.load("out/kernel.npy"), KERNEL) > 0.9
    assert psnr(np.array(Image.open("out/image.png")), SHARP, 3) > psnr(BLURRED, SHARP, 3) + 9
    printed = capsys.readouterr()
    assert "96 x 80 pixels with a 7 x 7 kernel" in printed.out
    done, total = printed.err.splitlines()[-1].split()[2].strip(",").split("/")
    assert done == total


def test_a_kernel_file_skips_the_estimate_and_depth_is_kept(capsys, tmp_path):
    Image.fromarray(BLURRED * np.uint16(257)).save("deep.tif")
    assert main(["deblur", "deep.tif", "--kernel", "kernel.npy", "-o", "out"]) == 0
    np.testing.assert_allclose(np.load("out/kernel.npy"), KERNEL)
    image = imagecodecs.imread("out/image.png")  # older Pillows widen 16 bits to 32
    assert image.dtype == np.uint16 and (image % 257).any()
    line = f"deblur: read 96 x 80 pixels of 16-bit grey from {tmp_path}/deep.tif\n"
    assert capsys.readouterr().err == line


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in/a.png", "--kernel-size"),
        ("in/a.png --kernel-size 99", "a.png: a kernel of 99 x 99 is larger"),
        ("in --kernel-size 99", "no image could be deblurred"),
        ("kernel.npy --kernel-size 5", "not a readable PNG"),
        ("absent.png --kernel-size 5", "no such file"),
        (". --kernel-size 5", "holds no PNG"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(arguments, cause, capsys, tmp_path):
    assert main(["deblur", *arguments.split(), "-q", "-o", "out"]) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("on_ray", [False, True])
def test_one_bad_file_in_a_folder_is_reported_and_the_rest_finish(
    on_ray, request, capsys, tmp_path
):
    Image.fromarray(BLURRED).save("in/_z.tif")
    Image.fromarray(BLURRED).save("in/a.JPG")
    for name in ("broken.png", "._a.png", "notes.txt"):
        (tmp_path / "in" / name).write_text("not an image")
    where = (
        ["--address", request.getfixturevalue("ray_address"), "--workers", "1"] if on_ray else []
    )
    assert main(["deblur", "in", "--kernel", "kernel.npy", "-o", "out", *where]) == 1
    good = ("_z", "a.JPG.result", "a.png.result")
    assert report()["files"] == [f"{name}/{file}" for name in good for file in FILES]
    assert [entry["name"] for entry in report()["images"] if entry["error"]] == ["broken"]
    printed = capsys.readouterr()
    assert "broken.png: is not a readable" in printed.err and "notes.txt" in printed.err
    assert f"deblur: found 4 images in {tmp_path}/in; left out notes.txt\n" in printed.err
    assert "3 of 4 images done" in printed.out
    restored = np.array(Image.open("out/_z/image.png"))
    assert psnr(restored, SHARP, 3) > psnr(BLURRED, SHARP, 3) + 9


def test_an_image_of_another_format_in_a_folder_fails_and_is_not_passed_over():
    Image.fromarray(BLURRED).save("in/b.bmp")
    assert main(["deblur", "in", "--kernel", "kernel.npy", "-o", "out"]) == 1
    assert [entry["name"] for entry in report()["images"] if entry["error"]] == ["b"]
