"""This checkout beside another, such as a release: whether the bytes agree, and the times.

Whole commands run in turn, with their kernels compiled. Each side's least time counts.
"""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.support.vectors import arguments, print_table

SETS = {
    "SIFT": ("sift/learn.bvecs", "l2", 8, "OPQ16,IVF256,PQ16"),
    "embeddings": ("embeddings/learn.npy", "cosine", 48, "OPQ32,IVF256,PQ32"),
}


def run(checkout: Path, words: list[object], output: Path) -> tuple[float, str]:
    """The job's seconds, and a digest of its files other than the report and the plot."""
    command = [sys.executable, "-P", "-m", "re_dist", *map(str, words), "-q", "--overwrite"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    subprocess.run([*command, "-o", output], env=environment, check=True, capture_output=True)
    report = json.loads((output / "report.json").read_text())
    names = sorted(name for name in report["files"] if not name.endswith(".png"))
    data = b"".join((output / name).read_bytes() for name in names)
    return report["timings"]["total"], hashlib.sha256(data).hexdigest()


def jobs(data: Path, preset: str, folder: Path):
    for name, (file, metric, m, factory) in SETS.items():
        rows = data / file
        yield name, "kmeans", ["kmeans", rows, "-k", 1024, "--preset", preset]
        yield name, "labels", ["encode", folder / "kmeans", rows]
        yield name, "opq", ["opq", rows, "-m", m, "--preset", preset]
        yield name, "codes", ["encode", folder / "opq", rows]
        options = ["--factory", factory, "--metric", metric, "--preset", preset]
        yield name, "index", ["index", rows, *options]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--presets", nargs="+", default=["fast", "balanced", "best"])
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    checkouts = args.other.resolve(), Path(__file__).resolve().parents[1]

    def lines(folder: Path):
        for preset in args.presets:
            for name, job, words in jobs(args.data, preset, folder):
                runs = [run(c, words, folder / job) for _ in range(args.repeats) for c in checkouts]
                theirs, ours = (min(runs[side::2])[0] for side in range(2))
                same = "same" if len({digest for _, digest in runs}) == 1 else "differ"
                yield (
                    name,
                    preset,
                    job,
                    same,
                    f"{theirs:.2f}",
                    f"{ours:.2f}",
                    f"{ours / theirs:.2f}",
                )

    with tempfile.TemporaryDirectory() as folder:
        header = ["rows", "preset", "job", "bytes", "other, s", "this, s", "ratio"]
        print_table(header, lines(Path(folder)))


if __name__ == "__main__":
    main()
