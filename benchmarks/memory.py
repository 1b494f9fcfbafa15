"""Peak memory of the workers and the driver, on SIFT rows that are ten times what fits."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np

from benchmarks.support.peaks import peaks
from benchmarks.support.vectors import arguments, print_table

COMMANDS = {
    "kmeans": ["-k", "1024", "--preset", "fast"],
    "opq": ["-m", "8", "--preset", "fast"],
    "encode": [],
    "index": ["--factory", "IVF1024,PQ16", "--preset", "fast"],
}


def tiled(source: Path, count: int, file: Path) -> Path:
    """`count` rows: those of `source` again and again, each value moved by up to 3."""
    if file.exists():
        return file
    rng, rows = np.random.default_rng(0), np.memmap(source, np.float32, "r").reshape(-1, 129)
    with file.with_suffix(".part").open("wb") as out:
        for at in range(0, count, 10_000):
            block = np.take(rows, range(at, min(at + 10_000, count)), axis=0, mode="wrap")
            noise = np.frombuffer(rng.bytes(len(block) * 128), np.uint8) & 3
            block[:, 1:] += noise.reshape(-1, 128)
            block.tofile(out)
    return file.with_suffix(".part").rename(file)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000_000, 20_000_000])
    parser.add_argument("--commands", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--worker-memory", default="1GB")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--work", type=Path, required=True, help="for 11 GB of rows, and results")
    args = parser.parse_args()
    args.work.mkdir(exist_ok=True)
    lines = []
    for count in args.rows:
        rows = tiled(args.sift1m / "sift_base.fvecs", count, args.work / f"{count}.fvecs")
        for name in args.commands:
            model = [args.work / f"opq-{count}"] if name == "encode" else []
            shutil.rmtree(output := args.work / f"{name}-{count}", ignore_errors=True)
            where = [
                "--workers",
                2,
                "--threads",
                args.threads,
                "--worker-memory",
                args.worker_memory,
            ]
            driver, workers = peaks([name, *model, rows, *COMMANDS[name], "-o", output, *where])
            timings = json.loads((output / "report.json").read_text())["timings"]
            sizes = " and ".join(f"{peak.whole / 1e6:,.0f}" for peak in workers)
            share = f"{timings.get('checkpoints', 0) / timings['total']:.1%}"
            seconds = f"{timings['total']:.0f}"
            lines.append([name, f"{count:,}", sizes, f"{driver.whole / 1e6:,.0f}", seconds, share])
            print(*lines[-1], sep="; ", file=sys.stderr)
    print_table(["command", "rows", "workers, MB", "driver, MB", "seconds", "checkpoints"], lines)


if __name__ == "__main__":
    main()
