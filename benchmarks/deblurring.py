"""The figures in docs/deblurring.md.

python -m benchmarks.deblurring --data ../shared/data [--cache DIR] [SECTION ...]
"""

import argparse
import fnmatch
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

import re_dist
from benchmarks.support.vectors import as_table
from harness.blurs import (
    Case,
    blur,
    correlation,
    defocus,
    page,
    psnr,
    read_image,
    shake,
    shift,
    streak,
    text_cases,
)
from re_dist.deblurring import Deblurred
from re_dist.deblurring.kernel import balanced
from re_dist.deblurring.search import search
from re_dist.deblurring.settings import checked_settings

GOOD_KERNEL = 0.85
Scores = dict[str, dict[str, dict]]  # by image, then by row


def _middle(case: Case, side: int) -> Case:
    part = tuple(slice(max(0, (n - side) // 2), (n + side) // 2) for n in case.sharp.shape)
    return Case(case.name, case.sharp[part], case.kernel, case.blurred[part])


def hard_cases(data: Path) -> Iterator[Case]:
    """The middles of Pan et al.'s five texts under longer shakes, with 1% of noise."""
    for i, path in enumerate(sorted((data / "text-blur/sharp").glob("*.png"))):
        sharp = read_image(path, "L")
        for size in (35, 51, 75):
            kernel = shake(size, 300 + i + size)
            case = Case(f"{path.stem}_{size}", sharp, kernel, blur(sharp, kernel, 0.01))
            yield _middle(case, 400)


def unseen_cases(data: Path, draw: int) -> Iterator[Case]:
    """Pictures, kernels and noise levels that had no part in choosing the defaults.

    Tune on the first 150 photographs, and on pages and shakes with seeds below 1,000. A draw
    whose failures have led to a change is no longer unseen, so take the next.
    """
    photos = sorted((data / "photos").glob("*.jpg"))[150:]
    pictures = {f"photo{i}": read_image(path) for i, path in enumerate(photos[draw % 6 :: 6][:24])}
    pictures |= {f"page{i}": _unseen_page(i, 1000 * draw + i) for i in range(18)}
    rng = np.random.default_rng(1000 * draw)
    kinds = {
        "shake": lambda: shake(rng.choice(range(15, 29, 2)), rng.integers(10**6, 10**7)),
        "straight": lambda: streak(rng.uniform(6, 20), rng.uniform(0, 180)),
        "defocus": lambda: defocus(rng.uniform(2, 6)),
    }
    for i, ((name, sharp), kind) in enumerate(zip(pictures.items(), itertools.cycle(kinds))):
        kernel = kinds[kind]()
        blurred = blur(sharp, kernel, (0.0028, 0.0045, 0.0075, 0.013)[i % 4], 1000 * draw + i)
        # Cut from a larger exposure, so that light from outside the frame falls inside it.
        yield Case(f"{name}-{kind}", sharp[10:-10, 10:-10], kernel, blurred[10:-10, 10:-10])


def _unseen_page(i: int, seed: int) -> np.ndarray:
    font = ("DejaVuSans-Oblique", "STIXGeneral", "cmss10", "DejaVuSerif-Bold", "cmtt10")[i % 5]
    ink_and_paper = ((10, 245), (70, 210), (220, 30))[i // 3 % 3]
    letters = page((300, 340), seed, font, 15 + 2 * ((i + 3) % 7))
    return np.interp(letters, (0, 255), ink_and_paper).astype(np.uint8)


def _pan(method: str, steps: int | None = None) -> Callable[[Case], Deblurred]:
    """One run of `method` on Pan et al.'s objective, then the polish and the final pass.

    It sees the whole image. Unlike `deblur`, it does not start again when it is stuck.
    """

    def run(case: Case) -> Deblurred:
        grey = np.asarray(Image.fromarray(case.blurred).convert("F")) / np.float32(255)
        settings = checked_settings(len(case.kernel), None, "pan", method, steps, None)
        (found,) = search(grey, settings, None)
        result = re_dist.deblur(case.blurred, kernel=balanced(found.kernel))
        return replace(result, objective=found.objective)

    return run


BASELINE = "coarse-to-fine"
ONE_OBJECTIVE = {
    "coarse-to-fine, 5 rounds": _pan("coarse-to-fine", 2),
    BASELINE: _pan("coarse-to-fine"),
    "RE, Algorithm 1": _pan("algorithm1"),
    "RE, Algorithm 2": _pan("algorithm2"),
    "RE in the pyramid": _pan("re-pyramid"),
}
PRODUCT = {
    "default": lambda case: re_dist.deblur(case.blurred, len(case.kernel)),
    "true kernel": lambda case: re_dist.deblur(case.blurred, kernel=case.kernel),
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
            with warnings.catch_warnings(action="ignore"):  # they are in the result
                result = rows[row](case)
            known[row] = {
                "psnr": psnr(result.image, case.sharp, reach),
                "correlation": correlation(result.kernel, case.kernel),
                "objective": result.objective,
                "warned": bool(result.warnings),
                "shift": shift(result.image, case.blurred, case.kernel),
                "kernel": result.kernel.tolist(),
            }
            if file:
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(json.dumps(known))
        scores[case.name] = {row: known[row] for row in ("blurred input", *rows)}
    return scores


def _column(scores: Scores, row: str, key: str = "psnr") -> np.ndarray:
    return np.array([image[row][key] for image in scores.values()])


def summary_table(scores: Scores) -> str:
    """Objectives are shown for the rows that minimise the same one, over the baseline's."""
    lines = []
    for row in next(iter(scores.values())):
        cells = [row, f"{_column(scores, row).mean():.1f}", "", "", ""]
        if row not in ("blurred input", "true kernel"):
            good = (_column(scores, row, "correlation") >= GOOD_KERNEL).sum()
            cells[3] = f"{good} of {len(scores)}"
        if row in ONE_OBJECTIVE and row != BASELINE:
            margins = _column(scores, row) - _column(scores, BASELINE)
            ratios = _column(scores, row, "objective") / _column(scores, BASELINE, "objective")
            error = margins.std() / max(len(margins) - 1, 1) ** 0.5
            cells[2] = f"{margins.mean():+.1f} ± {error:.1f}"
            cells[4] = f"{ratios.mean():.3f}, lower on {(ratios < 1).sum()}"
        lines.append(cells)
    return as_table(("", "PSNR, dB", "margin, dB", "good kernels", "objective"), lines)


def gains_table(scores: Scores, groups: Iterable[tuple[str, str]]) -> str:
    """The default's gain over the input, beside the true kernel's, by kind of picture and blur."""
    lines = []
    for picture, kind in groups:
        group = {name: scores[name] for name in fnmatch.filter(scores, f"{picture}*{kind}")}
        if not group:
            continue
        ours, true = (_column(group, row) - _column(group, "blurred input") for row in PRODUCT)
        warned = _column(group, "default", "warned")
        cells = [f"{picture} {kind or 'all'}".strip(), len(group), f"{ours.mean():.1f}"]
        cells += [f"{true.mean():.1f}", f"{ours.sum() / true.sum():.2f}"]
        cells += [f"{(ours / true).min():.2f}", warned.sum(), ((ours < 0) & ~warned).sum()]
        cells += [f"{_column(group, 'default', 'shift').max():.1f}"]
        lines.append([str(cell) for cell in cells])
    header = ["", "images", "gain, dB", "true kernel's, dB", "share", "worst share", "warned"]
    return as_table([*header, "worse, unwarned", "largest shift"], lines)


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
    return as_table(("image", *next(iter(scores.values())), "default's kernel"), lines)


def _chosen(cases: Iterable[Case], args: argparse.Namespace) -> Iterator[Case]:
    return (case for case in cases if fnmatch.fnmatch(case.name, args.only))


def _compare(cases: Iterable[Case], args: argparse.Namespace) -> None:
    scores = measure(_chosen(cases, args), ONE_OBJECTIVE | PRODUCT, args.cache)
    print(summary_table(scores), detail_table(scores), sep="\n")
    for verdict, good in (("finds", True), ("misses", False)):
        part = {
            name: rows
            for name, rows in scores.items()
            if (rows[BASELINE]["correlation"] >= GOOD_KERNEL) == good
        }
        if 0 < len(part) < len(scores):
            print(f"Where {BASELINE} {verdict} the kernel:", summary_table(part), sep="\n\n")
    print(gains_table(scores, [("", "")]))


def paper(args: argparse.Namespace) -> None:
    _compare(text_cases(args.data), args)


def hard(args: argparse.Namespace) -> None:
    _compare(hard_cases(args.data), args)


def unseen(args: argparse.Namespace) -> None:
    cases = _chosen(unseen_cases(args.data, args.draw), args)
    scores = measure(cases, PRODUCT, args.cache and args.cache / f"draw-{args.draw}")
    groups = itertools.product(("photo", "page"), ("shake", "straight", "defocus", ""))
    print(gains_table(scores, groups), detail_table(scores), sep="\n")


def sharp(args: argparse.Namespace) -> None:
    """The pictures of the unseen shakes, with no blur added."""
    cases = [
        case for case in _chosen(unseen_cases(args.data, args.draw), args) if "shake" in case.name
    ]
    with warnings.catch_warnings(action="ignore"):
        results = [re_dist.deblur(case.sharp, 21) for case in cases]
    print(f"{sum(result.unchanged for result in results)} of {len(cases)} came back unchanged")
    for case, result in zip(cases, results, strict=True):
        if not result.unchanged:
            print(f"{case.name}: {psnr(result.image, case.sharp, 10):.1f} dB", *result.warnings)


def speed(args: argparse.Namespace) -> None:
    """The whole command on a 500 × 500 colour image, after a small run that fills the caches."""
    blurred = read_image(args.data / "text-blur/blurred/im01_ker04.png")
    square = np.pad(blurred, ((0, 0), (0, 500), (0, 0)), "wrap")[:500, :500]
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(square).save(f"{folder}/in.png")
        Image.fromarray(square[:64, :64]).save(f"{folder}/small.png")

        def seconds(checkout: Path, image: str, size: int, threads: int) -> float:
            command = [sys.executable, "-m", "re_dist", "deblur", image, "-q"]
            command += ["--kernel-size", str(size), "--threads", str(threads)]
            command += ["-o", f"{tempfile.mkdtemp(dir=folder)}/out"]
            settings = os.environ | {"PYTHONPATH": str(checkout.resolve())}
            began = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True, cwd=folder, env=settings)
            return time.perf_counter() - began

        for checkout in filter(None, (Path(re_dist.__file__).parents[1], args.against)):
            seconds(checkout, "small.png", 9, 2)
            times = (f"{seconds(checkout, 'in.png', 27, threads):.1f}" for threads in (2, 1))
            lines.append([checkout.name, *times])
    print(as_table(("checkout", "2 threads, s", "1 thread, s"), lines))


def main() -> None:
    sections = {section.__name__: section for section in (unseen, sharp, paper, hard, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--cache", type=Path, help="keep each image's scores in this folder")
    parser.add_argument("--only", default="*", help="a pattern of image names, such as 'im01*'")
    parser.add_argument("--draw", type=int, default=4, help="which unseen images, from 4 on")
    parser.add_argument("--against", type=Path, help="another checkout, for `speed` to time too")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"no section is named {unknown.pop()}")
    for name in args.sections or sections:
        sections[name](args)


if __name__ == "__main__":
    main()
