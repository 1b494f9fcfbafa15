"""Independent items, as Ray tasks or in this process. One that fails does not stop the rest."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from re_dist.engine.cluster import cause_of, connect, node_cpus, restore_home
from re_dist.engine.resources import Resources, limit_cores
from re_dist.errors import InputError, JobError

Item = TypeVar("Item")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Done(Generic[Item, Value]):
    """`value` is None exactly when `error` says what went wrong."""

    item: Item
    value: Value | None
    error: str | None = None


@dataclass(frozen=True)
class Product:
    """`files` by name. They travel as bytes, as a worker may not see the output folder.

    `summary` is a line for the user. `subject` names the item in warnings, in place of its folder.
    """

    files: dict[str, bytes]
    report: dict[str, Any]
    summary: str
    subject: str = ""


def run_batch(
    function: Callable[[Item], Value], items: Iterable[Item], resources: Resources
) -> Iterator[Done[Item, Value]]:
    """Yield `function(item)` for each item, in order. Few items are in flight at a time."""
    if not resources.uses_ray:
        for item in items:
            yield Done(item, *_attempt(function, item, resources.threads))
        return
    with connect(resources) as ray:
        threads = resources.threads or 1
        task = ray.remote(_attempt_remotely).options(num_cpus=threads)
        window = resources.workers or max(1, int(ray.cluster_resources().get("CPU", 1)) // threads)
        flying: deque[tuple[Item, Any]] = deque()
        for item in items:
            flying.append((item, task.remote(function, item, threads)))
            refs = [ref for _, ref in flying]
            if len(refs) >= window:
                _wait(ray, refs, len(refs) - window + 1, resources)
            while flying and (len(flying) > 4 * window or ray.wait([flying[0][1]], timeout=0)[0]):
                yield _collect(ray, *flying.popleft(), resources)
        while flying:
            yield _collect(ray, *flying.popleft(), resources)


def _wait(ray: Any, refs: list[Any], count: int, resources: Resources) -> None:
    threads = resources.threads or 1
    while len(ray.wait(refs, num_returns=count, timeout=resources.timeout)[0]) < count:
        if max(node_cpus(ray), default=0) < threads:
            raise JobError(f"no node of the cluster has {threads} CPUs for a task")


def _collect(ray: Any, item: Item, ref: Any, resources: Resources) -> Done[Item, Any]:
    _wait(ray, [ref], 1, resources)
    try:
        return Done(item, *ray.get(ref))
    except ray.exceptions.RayError as error:
        return Done(item, None, f"its worker was lost: {cause_of(error)}")


def _attempt_remotely(
    function: Callable[[Item], Value], item: Item, threads: int
) -> tuple[Value | None, str | None]:
    restore_home()
    return _attempt(function, item, threads)


def _attempt(
    function: Callable[[Item], Value], item: Item, threads: int | None
) -> tuple[Value | None, str | None]:
    try:
        with limit_cores(threads):
            return function(item), None
    except (InputError, JobError) as error:
        return None, str(error)
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"
