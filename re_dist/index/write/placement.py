"""Where rows go: to as few shards as keep them about even, and to memory or to a disk."""

from collections.abc import Collection, Mapping

from re_dist.common.sizes import size_text
from re_dist.engine.machine import usable_memory
from re_dist.errors import Arg, BadSetting
from re_dist.index.model.factory import MOST_SCANNED_ROWS, Factory

SLACK = 1.25
"""A shard may grow to this many times the mean. More rewrites fewer shards, and is less even."""


def place(new: int, rows: Mapping[str, int], changing: Collection[str] = ()) -> dict[str, int]:
    """Each shard's share of the `new` rows, given the `rows` that it has.

    Empty shards come first, and then those that are `changing` anyway, and then the smallest.
    """
    if not new:
        return dict.fromkeys(rows, 0)
    most = -(-SLACK * (sum(rows.values()) + new) // len(rows))
    chosen: list[str] = []
    room = 0.0
    for name in sorted(rows, key=lambda name: (rows[name] > 0, name not in changing, rows[name])):
        if room < new or not rows[name]:
            chosen.append(name)
            room += max(0, most - rows[name])
    # The chosen are filled to one level, which leaves out any that are above it already.
    chosen.sort(key=rows.__getitem__)
    while rows[chosen[-1]] * len(chosen) > (total := new + sum(rows[name] for name in chosen)):
        chosen.pop()
    level, spare = divmod(total, len(chosen))
    shares = {name: level + (i < spare) - rows[name] for i, name in enumerate(chosen)}
    return {name: shares.get(name, 0) for name in rows}


def stays_on_disk(
    factory: Factory, n: int, d: int, metric: str, memory: int | None, copies: int
) -> bool:
    """Whether the lists must, beside so many `copies` of the model: one for each shard."""
    if factory.scans_without_lists and n > MOST_SCANNED_ROWS * max(1, copies // 2):
        raise BadSetting(
            f"{factory}: without lists, FAISS's fast scan takes {MOST_SCANNED_ROWS:,} rows a "
            f"file, and there are {n:,}",
            "add lists",
            "give " + Arg("shards", 2 * -(-n // MOST_SCANNED_ROWS)),
        )
    need = factory.memory(n, d, metric) + (copies - 1) * factory.memory(0, d, metric)
    if memory is not None and need > memory and not factory.can_stay_on_disk:
        raise BadSetting(
            f"{factory}: needs {size_text(need)} for {n:,} rows, over the {size_text(memory)} "
            "of "
            + Arg("memory")
            + ", and only an IVF without fast scan or refining can stay on disk",
            "raise " + Arg("memory"),
            "choose another factory",
        )
    return factory.can_stay_on_disk and need > (memory or usable_memory())
