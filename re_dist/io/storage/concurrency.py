"""Many requests at a time, since each is mostly waiting."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

AT_ONCE = 16  # requests of one caller; more hide more latency, and hold more buffers


def concurrently(
    function: Callable[[Item], Value], items: Iterable[Item], at_once: int = AT_ONCE
) -> list[Value]:
    """`function` of each item, in order."""
    items = list(items)
    if min(len(items), at_once) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(at_once, "re-dist request")
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
