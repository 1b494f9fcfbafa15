"""Jobs on two workers from MinIO to MinIO: their phases, requests, bytes and peak memory.

The rows are a million SIFT rows again and again, with noise, at 128 bytes each.
"""

import io
import json
import os
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.support.minio import Minio, minio
from benchmarks.support.peaks import peaks
from benchmarks.support.vectors import arguments, print_table, read
from harness.store_proxy import StoreProxy

COMMANDS = {
    "index": ["--factory", "IVF1024,PQ16", "--nearest-codes", "--shards", 16],
    "kmeans": ["-k", 1024],
}
COMMON = ["--preset", "fast", "--workers", 2, "--threads", 1, "--worker-memory", "2GB", "-q"]
PLACES = ("disk", "MinIO", "MinIO + 30 ms")
LATENCY = 0.03


def files(base: Path, millions: int) -> Iterator[tuple[str, io.BytesIO]]:
    rows = read(base, np.uint8)
    noise = np.random.default_rng(0).integers(0, 4, rows.size + millions, np.uint8)
    for number in range(millions):
        np.save(file := io.BytesIO(), rows ^ noise[number:][: rows.size].reshape(rows.shape))
        file.seek(0)
        yield f"part-{number:04d}.npy", file


def measured(command: str, source: str, output: str, server: Minio, latency: float) -> Any:
    with StoreProxy(server.endpoint, latency=latency) as proxy:
        words = [command, source, *COMMANDS[command], *COMMON, "-o", output]
        began = time.perf_counter()
        driver, workers = peaks(words, os.environ | server.environment(proxy.endpoint))
        seconds = time.perf_counter() - began
    if output.startswith("s3://"):
        bucket = output.split("/")[2]
        report = json.load(server.client.get_object(Bucket=bucket, Key="out/report.json")["Body"])
    else:
        report = json.loads(Path(output, "report.json").read_text())
        shutil.rmtree(output)
    return {
        "seconds": seconds,
        "timings": report["timings"],
        "steps": len(report.get("history", ())),
        "requests": len(proxy.requests),
        "read": proxy.bytes_read,
        "written": proxy.bytes_written,
        "driver": driver.whole,
        "worker": workers[-1].whole,
        "lost": report["workers_lost"],
    }


def show(runs: dict[str, Any]) -> None:
    header = ["job", "seconds", "requests", "read, GB", "written, GB", "driver, MB", "worker, MB"]
    print_table(
        header,
        (
            [
                name,
                f"{run['seconds']:.0f}",
                f"{run['requests']:,}",
                *(f"{run[key] / 1e9:.2f}" for key in ("read", "written")),
                *(f"{run[key] / 1e6:,.0f}" for key in ("driver", "worker")),
            ]
            for name, run in runs.items()
        ),
    )
    phases = [*{phase: 0 for run in runs.values() for phase in run["timings"] if phase != "total"}]
    print_table(
        ["job", *phases],
        (
            [name, *(f"{run['timings'][p]:.1f}" if p in run["timings"] else "" for p in phases)]
            for name, run in runs.items()
        ),
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--millions", type=int, default=10, help="of rows")
    parser.add_argument("--commands", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--places", nargs="+", choices=PLACES, default=list(PLACES))
    parser.add_argument("--work", type=Path, required=True, help="needs 300 bytes a row")
    args = parser.parse_args()
    (local := args.work / "rows").mkdir(parents=True)
    kept = args.work / "runs.json"  # runs of other sizes add to it
    runs = json.loads(kept.read_text()) if kept.exists() else {}
    try:
        with minio(args.work) as server:
            source = server.bucket()
            for name, file in files(args.sift1m / "sift_base.fvecs", args.millions):
                if "disk" in args.places:
                    (local / name).write_bytes(file.getbuffer())
                server.client.put_object(Bucket=source.split("/")[2], Key=f"rows/{name}", Body=file)
            os.sync()
            for command in args.commands:
                for place in args.places:
                    ends = f"{source}/rows", f"{server.bucket()}/out"
                    if place == "disk":
                        ends = str(local), str(args.work / "out")
                    run = measured(command, *ends, server, LATENCY * place.endswith("ms"))
                    runs[f"`{command}`, {args.millions:,} million rows, {place}"] = run
                    print(command, place, run, file=sys.stderr)
                    kept.write_text(json.dumps(runs))
    finally:
        shutil.rmtree(local)
    show(runs)


if __name__ == "__main__":
    main()
