"""A job sent with `ray job submit` to a head and three workers; one is killed and one cut off."""

import json
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.support.hosts import hosts, result, wait_for
from benchmarks.support.vectors import arguments, print_table
from re_dist.io.scratch import scratch_folder


def main() -> None:
    args = arguments(__doc__).parse_args()
    rows = str((args.data / "sift/learn.bvecs").resolve())
    job = ["kmeans", rows, "-k", "1024", "--steps", "240", "--max-iter", "3", "-o"]
    with scratch_folder() as folder, hosts() as cluster:
        alone, spread = folder / "alone", folder / "spread"
        subprocess.run([sys.executable, "-m", "re_dist", *job, alone, "-q"], check=True)
        cluster.open_for_jobs(3)
        workers = cluster.nodes[1:]

        began = time.monotonic()
        flags = ["--workers", "3", "--worker-timeout", "10"]
        sent = cluster.on_head("jobs/submit.sh", *job, spread, *flags)
        step, struck = 0, []
        for strike in (workers[0].kill, workers[1].cut_off):
            step = wait_past(step, spread, sent)
            strike()
            struck.append(step)
            step += 40  # beyond any step that was in flight
        if sent.wait():
            sys.exit("the job failed")
        report = json.loads((spread / "report.json").read_text())
        same = result(spread) == result(alone)
        print_table(
            ["killed after step", "cut off after step", "workers lost", "seconds", "same bytes"],
            [[*struck, report["workers_lost"], f"{time.monotonic() - began:.0f}", same]],
        )
    sys.exit(not (same and report["workers_lost"] >= 2))


def wait_past(step: int, output: Path, job: subprocess.Popen[bytes]) -> int:
    """The step of the first checkpoint beyond `step`."""

    def newest() -> int:
        if job.poll() is not None:
            sys.exit("the job ended before both faults")
        commits = output.glob(".re-dist/*/checkpoints/kmeans-0/*/driver.npz")
        return max((at for file in commits if (at := int(file.parent.name)) > step), default=0)

    return wait_for(newest, 600, 0.05)


if __name__ == "__main__":
    main()
