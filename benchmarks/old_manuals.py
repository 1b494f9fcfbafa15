"""The examples in the manuals of earlier releases, read from git and run on today's code.

It fails if an example does, unless CHANGELOG.md gives the upgrade step for it.
"""

import argparse
import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from harness import writers
from harness.manual import Example, examples, follow
from harness.samples import write_samples
from re_dist.engine.ray.cluster import private_ray

ROOT = Path(__file__).resolve().parents[1]
RELEASES = {"0.1": "6c2bbfc", "0.2": "295cee8"}
BROKEN: dict[tuple[str, str], str] = {}
"""By release and `title`, the examples that must fail, and the words of CHANGELOG.md for each."""
MOST_WORKERS = 8  # that an example asks for


def git(*words: str) -> str:
    return subprocess.check_output(["git", *words], cwd=ROOT, encoding="utf-8")


def write_inputs_of_0_1() -> None:
    """Its commands name files that the reader is taken to have."""
    write_samples()
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(8200, 6)) @ rng.normal(size=(6, 32))).astype(np.float32)
    writers.vecs(Path("vectors.fvecs"), rows)
    np.save("queries.npy", rows[:50] + 0.01)
    for folder in ("vectors", "scans"):
        Path(folder).mkdir()
    np.save("vectors/part-0.npy", rows)
    for name in ("shaken.jpg", "next.jpg", "scans/page.png"):
        Image.open("shaken.png").save(name, quality=95)
    for name in ("scan", "model"):
        points = np.loadtxt(f"{name}.xyz")
        header = [f"ply\nformat ascii 1.0\nelement vertex {len(points)}"]
        header += [*(f"property float {axis}" for axis in "xyz"), "end_header"]
        np.savetxt(f"{name}.ply", points, header="\n".join(header), comments="")


def write_inputs_of_0_2() -> None:
    """Its pages go on from the first example of its first task."""
    write_samples()
    exec(examples(git("show", f"{RELEASES['0.2']}:docs/tasks/build-an-index.md"))[0], {})


def walks(release: str) -> Iterator[tuple[str, Callable[[], None], list[Example]]]:
    """Each page, what writes its inputs, and examples that share a working folder."""
    commit = RELEASES[release]
    files = git("ls-tree", "-r", "--name-only", commit, "README.md", "docs").split()
    for page in (file for file in files if file.endswith(".md")):
        found = examples(git("show", f"{commit}:{page}"))
        if release != "0.1":
            yield page, write_inputs_of_0_2, found
            continue
        # Its commands and its Python write to the same folders.
        yield page, write_inputs_of_0_1, [each for each in found if isinstance(each, str)]
        yield page, write_inputs_of_0_1, [each for each in found if isinstance(each, list)]


def title(example: Example) -> str:
    """The command, or the block's last line that is more than a bracket."""
    if isinstance(example, list):
        return " ".join(example)
    return example.removesuffix("\n)\n").splitlines()[-1].strip()


def failure_of(example: Example, names: dict, page: str) -> str | None:
    """The last of what the example printed and raised, if it fails."""
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        try:
            return follow(example, names, page)
        except (Exception, SystemExit):
            return said.getvalue()[-500:] + traceback.format_exc(limit=-1)


def outcomes(release: str, only: str) -> Iterator[bool]:
    """Whether each example does what is promised of it."""
    changelog = (ROOT / "CHANGELOG.md").read_text()
    for page, write_inputs, found in walks(release):
        if not found or only not in page:
            continue
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            write_inputs()
            names = {"__name__": "__main__"}
            for example in found:
                if isinstance(example, list) and release == "0.1" and example[0] == "register":
                    shutil.rmtree("aligned", ignore_errors=True)  # the lines are alternatives
                failure = failure_of(example, names, page)
                known = BROKEN.get((release, title(example)))
                kept = bool(failure and known in changelog) if known else not failure
                verdict = "FAILED" if not kept else "known" if known else "ok"
                print(f"{verdict:7}{release}  {page}: {title(example)}", flush=True)
                if not kept:
                    print(failure or "It runs, though it is listed as broken.", flush=True)
                yield kept


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--releases", nargs="+", choices=RELEASES, default=list(RELEASES))
    parser.add_argument("--page", default="", help="only the pages whose paths hold this text")
    args = parser.parse_args()
    with private_ray(MOST_WORKERS):
        kept = [each for release in args.releases for each in outcomes(release, args.page)]
    print(f"{sum(kept)} of {len(kept)} examples do what is promised")
    sys.exit(not kept or not all(kept))


if __name__ == "__main__":
    main()
