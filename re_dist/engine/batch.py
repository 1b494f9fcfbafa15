"""Independent items, as Ray tasks or in this process. One that fails does not stop the rest."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from re_dist.engine.machine import limit_cores
from re_dist.engine.resources import Resources
from re_dist.errors import InputError, JobError, Wording, worded_by, wording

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
    """`function(item)` for each item, in order, as they are finished."""
    if resources.uses_ray:
        from re_dist.engine.ray.batch import run_items

        attempt = partial(_attempt, function, wording.get(), resources.threads or 1)
        outcomes = run_items(attempt, items, resources)
    else:
        outcomes = (
            (item, _attempt(function, wording.get(), resources.threads, item)) for item in items
        )
    return (Done(item, *outcome) for item, outcome in outcomes)


def _attempt(
    function: Callable[[Item], Value], words: Wording, threads: int | None, item: Item
) -> tuple[Value | None, str | None]:
    try:
        with limit_cores(threads), worded_by(words):
            return function(item), None
    except (InputError, JobError) as error:
        return None, str(error)
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"
