"""Time and peak memory to open and read text and JSON Lines, in one process.

    python -m benchmarks.text --work /tmp/text

Opening counts the rows, on the driver. Reading parses them, and is what workers share. Each file
repeats one block of 384-dimensional rows, and is deleted after its run.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

FORMS = {
    "columns.csv": lambda i, values: f"doc-{i},{values}\n",
    "lists.csv": lambda i, values: f'doc-{i},"[{values}]"\n',
    "lines.jsonl": lambda i, values: f'{{"id":"doc-{i}","embedding":[{values}]}}\n',
}
BLOCK_ROWS, DIMENSION = 2048, 384


def block() -> np.ndarray:
    return np.random.default_rng(0).normal(0, 0.05, (BLOCK_ROWS, DIMENSION)).round(8)


def write(path: Path, megabytes: int) -> None:
    rows = (",".join(map(repr, row)) for row in block().tolist())
    text = "".join(FORMS[path.name](i, values) for i, values in enumerate(rows)).encode()
    with path.open("wb") as file:
        for _ in range(round(megabytes * 1e6 / len(text))):
            file.write(text)


def measure(path: Path) -> dict[str, float]:
    """Seconds are the processor's, which a busy machine changes less than the clock's."""
    import re_dist.io.formats.delimited
    import re_dist.io.formats.json  # noqa: F401
    from re_dist.io.inputs import open_rows

    expected, began = block(), time.process_time()
    rows = open_rows(path)
    opened = time.process_time()
    for start in range(0, rows.n, BLOCK_ROWS):
        assert np.array_equal(rows.read(start, start + BLOCK_ROWS), expected)
    status = Path("/proc/self/status").read_text()
    peak = int(status.partition("VmHWM:")[2].split()[0]) * 1024
    return {
        "rows": rows.n,
        "open": opened - began,
        "read": time.process_time() - opened,
        "peak": peak,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    parser.add_argument("--work", type=Path, required=True, help="a folder with room for one file")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(args.work)))
        return
    args.work.mkdir(parents=True, exist_ok=True)
    print("| file | MB | rows | open, s | read, s | peak memory, MB |\n" + "| --- " * 6 + "|")
    for megabytes in args.megabytes:
        for path in (args.work / name for name in args.forms):
            write(path, megabytes)
            try:
                child = [sys.executable, "-W", "ignore", "-m", __spec__.name, "--measure"]
                found = json.loads(subprocess.check_output([*child, "--work", path]))
                print(
                    f"| {path.name} | {path.stat().st_size / 1e6:,.0f} | {found['rows']:,} | "
                    f"{found['open']:.1f} | {found['read']:.1f} | {found['peak'] / 1e6:.0f} |",
                    flush=True,
                )
            finally:
                path.unlink()


if __name__ == "__main__":
    main()
