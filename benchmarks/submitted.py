"""jobs/sift1m.sh, sent with `ray job submit` to a head and two workers, and run in one process."""

import json
import subprocess
import sys
from pathlib import Path

from benchmarks.support.hosts import JOBS, Hosts, hosts, result
from benchmarks.support.vectors import arguments, print_table
from re_dist.engine.machine import available_cores
from re_dist.io.scratch import scratch_folder

SUBMIT = (
    *("ray", "job", "submit", f"--address={JOBS}", "--working-dir", "jobs"),
    *("--runtime-env-json", '{"py_modules": ["re_dist"]}', "--"),
)
COUNT = "import sys; from re_dist.engine.machine import available_cores as n; sys.exit(n() != {})"


def driver_has_all_cores(cluster: Hosts) -> bool:
    return not cluster.on_head(*SUBMIT, "python", "-c", COUNT.format(available_cores())).wait()


def main() -> None:
    parser = arguments(__doc__)
    if (args := parser.parse_args()).sift1m is None:
        parser.error("--sift1m is needed")
    data = args.sift1m.resolve()
    with scratch_folder() as folder, hosts() as cluster:
        alone, sent = folder / "one process", folder / "submitted"
        cluster.open_for_jobs(2)
        if not driver_has_all_cores(cluster):
            sys.exit("a submitted driver does not get all the cores")
        if cluster.on_head(*SUBMIT, "bash", "sift1m.sh", data, sent, "--workers", "2").wait():
            sys.exit("the job failed")
        for node in cluster.nodes:
            node.kill()
        subprocess.run(["jobs/sift1m.sh", data, alone, "-q"], env=cluster.environment, check=True)
        lines = [outcome(alone), outcome(sent)]
        print_table(["run", "workers", "nprobe", "10@10"], lines)
        same = result(sent) == result(alone)
        print("same bytes:", same)
    sys.exit(not (same and lines[1][1] == 2))


def outcome(index: Path) -> list[object]:
    built, scored = (
        json.loads((at / "report.json").read_text()) for at in (index, index / "evaluation")
    )
    last = scored["results"][-1]
    recall = f"{last['recall']['10@10']:.3f}"
    return [index.name, built["workers"] or 0, last["nprobe"], recall]


if __name__ == "__main__":
    main()
