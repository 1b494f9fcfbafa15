"""`re-dist` with a checkpoint at every step, which stops at each write to ask if it may go on.

It prints `rows` before workers write their state, `part` when a worker has finished a range, and
`file` between a driver's file being written and being put in place. It goes on after a line.
"""

import os
import sys
from typing import Any

from re_dist.cli.main import main
from re_dist.engine import job
from re_dist.engine.table import ShardedTable
from re_dist.io import locks

replace, save, spread = os.replace, ShardedTable.save, job.Job.map
BY_WORKERS = ("/rows-", "/runs/", "/parts/", "/written/")


def ask(event: str) -> None:
    print(event, flush=True)
    sys.stdin.readline()


def asking_replace(source: Any, target: Any) -> None:
    if ".re-dist" in str(source) and not any(name in str(target) for name in BY_WORKERS):
        ask("file")
    replace(source, target)


def asking_save(*arguments: Any) -> Any:
    ask("rows")
    return save(*arguments)


def asking_map(*arguments: Any, **named: Any) -> Any:
    for value in spread(*arguments, **named):
        ask("part")
        yield value


if __name__ == "__main__":
    job.LEAST_SECONDS = job.WORK_PER_CHECKPOINT = 0
    locks.BEAT_SECONDS, locks.LEASE_SECONDS = 0.5, 3.0
    os.replace, ShardedTable.save, job.Job.map = asking_replace, asking_save, asking_map
    sys.exit(main())
