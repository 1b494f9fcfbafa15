"""The figures in docs/deblurring.md.

python -m benchmarks.deblurring --data ../shared/data [--cache DIR] [SECTION ...]
"""

import argparse
import fnmatch
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

import re_dist
from re_dist.deblurring import Deblurred

GOOD_KERNEL = 0.85
Scores = dict[str, dict[str, dict]]  # by image, then by row


@dataclass(frozen=True)
class Case:
    name: str
    sharp: np.ndarray
    kernel: np.ndarray
    blurred: np.ndarray


def psnr(image: np.ndarray, sharp: np.ndarray, reach: int) -> float:
    """Of 8-bit images, at the best shift of up to `reach` whole pixels, less that much border."""
    image = np.atleast_3d(image) / 255
    inner = np.atleast_3d(sharp)[reach:-reach, reach:-reach] / 255
    squares = signal.fftconvolve(image**2, np.ones_like(inner), "valid")
    errors = squares - 2 * signal.correlate(image, inner, "valid", "fft") + (inner**2).sum()
    return float(-10 * np.log10(errors.min() / inner.size))


def correlation(kernel: np.ndarray, truth: np.ndarray) -> float:
    """The normalised cross-correlation at the best shift."""
    norms = np.linalg.norm(kernel) * np.linalg.norm(truth)
    return float(signal.correlate(kernel, truth).max() / norms)


def shake(size: int, seed: int) -> np.ndarray:
    """A camera's path, from a smooth random velocity, that nearly fills `size` pixels."""
    noise = np.random.default_rng(seed).normal(size=(2, 600))
    path = ndimage.gaussian_filter1d(noise, 45, axis=1)[:, 150:450].cumsum(axis=1)
    path -= (path.max(axis=1) + path.min(axis=1))[:, None] / 2
    path *= (size / 2 - 2.5) / np.abs(path).max()
    fine, _, _ = np.histogram2d(*path, bins=5 * size, range=[(-size / 2, size / 2)] * 2)
    kernel = ndimage.gaussian_filter(fine, 2)[2::5, 2::5]
    return kernel / kernel.sum()


def page(shape: tuple[int, int], seed: int, font: str = "DejaVuSans", size: int = 18) -> np.ndarray:
    """Random black letters on white, which run off every border."""
    rng = np.random.default_rng(seed)
    image = Image.new("L", shape[::-1], 255)
    face = ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/{font}.ttf", size)
    for top in range(-4, shape[0], int(1.5 * size)):
        letters = rng.choice(list("etaoinshrdlucmfwypgTAB1970     "), 3 * shape[1] // size)
        ImageDraw.Draw(image).text((-3, top), "".join(letters), 0, face)
    return np.array(image)


def blur(sharp: np.ndarray, kernel: np.ndarray, noise: float = 0.0, seed: int = 0) -> np.ndarray:
    """An 8-bit exposure. `noise` is its deviation, as a share of white."""
    blurred = ndimage.convolve(sharp.astype(float), kernel, axes=(0, 1))
    blurred += np.random.default_rng(seed).normal(0, 255 * noise, sharp.shape)
    return np.rint(blurred.clip(0, 255)).astype(np.uint8)


def _read(path: Path, mode: str = "RGB") -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image.convert(mode))


def text_cases(data: Path) -> Iterator[Case]:
    folder = data / "text-blur"
    for path in sorted((folder / "blurred").glob("*.png")):
        image, name = path.stem.split("_")
        kernel = _read(folder / "kernels" / f"{name}.png", "L")
        sharp = _read(folder / "sharp" / f"{image}.png")
        yield Case(path.stem, sharp, kernel / kernel.sum(), _read(path))


def unseen_cases(data: Path) -> Iterator[Case]:
    """Pages, photographs and kernels that had no part in choosing the defaults."""
    fonts = ("DejaVuSerif-Italic", "DejaVuSansMono", "STIXGeneralBol")
    shades = ((0, 255), (60, 200), (230, 40))  # ink and paper
    pictures = {}
    for i in range(6):
        letters = page((280, 320), 100 + i, fonts[i % 3], 14 + 3 * i)
        pictures[f"page{i}"] = np.interp(letters, (0, 255), shades[i // 2]).astype(np.uint8)
    for i, path in enumerate(sorted((data / "photos").glob("*.jpg"))[150::19]):
        pictures[f"photo{i}"] = _read(path)
    for i, (name, sharp) in enumerate(pictures.items()):
        kernel = shake((15, 21, 27)[i % 3], 200 + i)
        yield Case(name, sharp, kernel, blur(sharp, kernel, (0.002, 0.01)[i % 2], i))


def _pan(method: str) -> Callable[[Case], Deblurred]:
    """One run of `method` on Pan et al.'s objective, then the usual polish and final pass."""
    return lambda case: re_dist.deblur(case.blurred, len(case.kernel), prior="pan", method=method)


ONE_OBJECTIVE = {
    "coarse-to-fine": _pan("coarse-to-fine"),
    "RE, Algorithm 1": _pan("algorithm1"),
    "RE, Algorithm 2": _pan("algorithm2"),
    "RE in the pyramid": _pan("re-pyramid"),
}
PRODUCT = {
    "default": lambda case: re_dist.deblur(case.blurred, len(case.kernel)),
    "true kernel": lambda case: re_dist.deblur(case.blurred, kernel=case.kernel),
}
WITHOUT_RE = {
    "default without RE": lambda case: re_dist.deblur(case.blurred, len(case.kernel), steps=0),
}


def measure(
    cases: Iterable[Case], rows: dict[str, Callable[[Case], Deblurred]], cache: Path | None = None
) -> Scores:
    """Each row's scores on each case. `cache` keeps them; empty it when the solver changes."""
    scores: Scores = {}
    for case in cases:
        file = cache and cache / f"{case.name}.json"
        known = json.loads(file.read_text()) if file and file.exists() else {}
        reach = len(case.kernel) // 2
        known["blurred input"] = {"psnr": psnr(case.blurred, case.sharp, reach)}
        for row in (row for row in rows if row not in known):
            with warnings.catch_warnings(action="ignore"):  # a poor kernel shows in its scores
                result = rows[row](case)
            known[row] = {
                "psnr": psnr(result.image, case.sharp, reach),
                "correlation": correlation(result.kernel, case.kernel),
                "objective": result.objective,
                "kernel": result.kernel.tolist(),
            }
            if file:
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(json.dumps(known))
        scores[case.name] = {row: known[row] for row in ("blurred input", *rows)}
    return scores


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    rows = [header, ["---"] * len(header), *lines]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows) + "\n"


def summary_table(scores: Scores) -> str:
    """Objectives are shown for the rows that minimise the same one."""

    def column(row: str, key: str) -> np.ndarray:
        return np.array([image[row][key] for image in scores.values()])

    lines = []
    for row in next(iter(scores.values())):
        decibels = column(row, "psnr").mean()
        cells = [row, f"{decibels:.1f}", "", "", ""]
        if row != "blurred input":
            cells[2] = f"{decibels - column('blurred input', 'psnr').mean():+.1f}"
        if row not in ("blurred input", "true kernel"):
            cells[3] = f"{(column(row, 'correlation') >= GOOD_KERNEL).sum()} of {len(scores)}"
        if row in ONE_OBJECTIVE:
            cells[4] = f"{column(row, 'objective').mean():.1f}"
        lines.append(cells)
    header = ("", "mean PSNR, dB", "gain, dB", f"kernels at {GOOD_KERNEL} or more", "objective")
    width = 5 if any(line[4] for line in lines) else 4
    return _table(header[:width], (line[:width] for line in lines))


def detail_table(scores: Scores) -> str:
    """PSNR by image, with the objective reached in brackets."""

    def cell(row: str, score: dict) -> str:
        return f"{score['psnr']:.1f}" + (
            f" ({score['objective']:.0f})" if row in ONE_OBJECTIVE else ""
        )

    lines = (
        [name, *(cell(*pair) for pair in rows.items()), f"{rows['default']['correlation']:.2f}"]
        for name, rows in scores.items()
    )
    return _table(("image", *next(iter(scores.values())), "default's kernel"), lines)


def _chosen(cases: Iterable[Case], args: argparse.Namespace) -> Iterator[Case]:
    return (case for case in cases if fnmatch.fnmatch(case.name, args.only))


def paper(args: argparse.Namespace) -> None:
    scores = measure(_chosen(text_cases(args.data), args), ONE_OBJECTIVE | PRODUCT, args.cache)
    print(summary_table(scores), detail_table(scores), sep="\n")


def unseen(args: argparse.Namespace) -> None:
    scores = measure(_chosen(unseen_cases(args.data), args), WITHOUT_RE | PRODUCT, args.cache)
    for kind in ("page", "photo"):
        if group := {name: rows for name, rows in scores.items() if name.startswith(kind)}:
            print(summary_table(group), detail_table(group), sep="\n")


def sharp(args: argparse.Namespace) -> None:
    cases = list(_chosen(unseen_cases(args.data), args))
    same = [np.array_equal(re_dist.deblur(case.sharp, 21).image, case.sharp) for case in cases]
    print(f"{sum(same)} of {len(cases)} sharp images came back unchanged\n")


def speed(args: argparse.Namespace) -> None:
    """The whole command on a 500 × 500 colour image, once Numba's cache is warm."""
    blurred = _read(args.data / "text-blur/blurred/im01_ker04.png")
    square = np.pad(blurred, ((0, 0), (0, 500), (0, 0)), "wrap")[:500, :500]
    re_dist.deblur(square[:64, :64], 9)
    re_dist.deblur(square[:64, :64], kernel=np.ones((3, 3)))
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(square).save(f"{folder}/in.png")
        for threads in ("2", "1"):
            command = [sys.executable, "-m", "re_dist", "deblur", f"{folder}/in.png", "-q"]
            command += ["--kernel-size", "27", "--threads", threads, "-o", f"{folder}/{threads}"]
            began = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            seconds = time.perf_counter() - began
            timings = json.loads(Path(folder, threads, "report.json").read_text())["timings"]
            parts = (seconds, timings["estimate"], timings["restore"])
            lines.append([threads, *(f"{part:.1f}" for part in parts)])
    print(_table(("threads", "command, s", "estimate, s", "final pass, s"), lines))


def main() -> None:
    sections = {section.__name__: section for section in (paper, unseen, sharp, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--cache", type=Path, help="keep each image's scores in this folder")
    parser.add_argument("--only", default="*", help="a pattern of image names, such as 'im01*'")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"no section is named {unknown.pop()}")
    for name in args.sections or sections:
        sections[name](args)


if __name__ == "__main__":
    main()
