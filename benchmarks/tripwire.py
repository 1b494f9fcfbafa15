"""`re-dist` with a checkpoint at every step, which stops at each write to ask if it may go on.

It prints `rows` before workers write their state, and `file` between a file's being written and
its being put in place. It goes on when it has read a line.
"""

import os
import sys
from typing import Any

from re_dist.cli.main import main
from re_dist.engine import job
from re_dist.engine.table import ShardedTable
from re_dist.io import locks

replace, save = os.replace, ShardedTable.save


def ask(event: str) -> None:
    print(event, flush=True)
    sys.stdin.readline()


def asking_replace(source: Any, target: Any) -> None:
    if ".re-dist" in str(source) and "/rows-" not in str(target):
        ask("file")
    replace(source, target)


def asking_save(*arguments: Any) -> Any:
    ask("rows")
    return save(*arguments)


if __name__ == "__main__":
    job.LEAST_SECONDS = job.WORK_PER_CHECKPOINT = 0
    locks.BEAT_SECONDS, locks.LEASE_SECONDS = 0.5, 3.0
    os.replace, ShardedTable.save = asking_replace, asking_save
    sys.exit(main())
