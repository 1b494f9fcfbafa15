"""Independent items as Ray tasks, of which few are in flight at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import ray

from re_dist.engine.ray.cluster import cause_of, connect, node_cpus, restore_home
from re_dist.engine.resources import Resources
from re_dist.errors import JobError

RESULTS_AHEAD = 4  # for each worker; more keep them busy behind a slow item, and take more memory

Outcome = tuple[Any, str | None]
"""A value, or None and what went wrong."""


def run_items(
    attempt: Callable[[Any], Outcome], items: Iterable[Any], resources: Resources
) -> Iterator[tuple[Any, Outcome]]:
    """Each item and its outcome, in order."""
    threads = resources.threads or 1
    pending: deque[tuple[Any, Any]] = deque()

    def wait(refs: list[Any], count: int) -> None:
        while len(ray.wait(refs, num_returns=count, timeout=resources.timeout)[0]) < count:
            if max(node_cpus(ray), default=0) < threads:
                raise JobError(f"no node of the cluster has {threads} CPUs for a task")

    def collect() -> tuple[Any, Outcome]:
        item, ref = pending.popleft()
        wait([ref], 1)
        try:
            return item, ray.get(ref)
        except ray.exceptions.RayError as error:
            return item, (None, f"its worker was lost: {cause_of(error)}")

    with connect(resources):
        task = ray.remote(_run).options(num_cpus=threads)
        window = resources.workers or max(1, int(ray.cluster_resources().get("CPU", 1)) // threads)
        for item in items:
            pending.append((item, task.remote(attempt, item)))
            if len(pending) >= window:
                wait([ref for _, ref in pending], len(pending) - window + 1)
            while pending and (
                len(pending) > RESULTS_AHEAD * window or ray.wait([pending[0][1]], timeout=0)[0]
            ):
                yield collect()
        while pending:
            yield collect()


def _run(attempt: Callable[[Any], Outcome], item: Any) -> Outcome:
    restore_home()
    return attempt(item)
