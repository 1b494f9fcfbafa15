"""Grouping rows by their label or codeword, in a kernel."""

from typing import Any

from re_dist.native import inlined


@inlined
def counting_sort(keys: Any, order: Any, ends: Any) -> None:
    """order ← the rows by their key, and ends[key] ← where its rows end. `ends`: (keys + 1,)."""
    for key in range(len(ends)):
        ends[key] = 0
    for key in keys:
        ends[key + 1] += 1
    for key in range(1, len(ends)):
        ends[key] += ends[key - 1]
    for i in range(len(keys)):
        order[ends[keys[i]]] = i
        ends[keys[i]] += 1
