"""Which shards take new rows: as few as keep the shards about even."""

from collections.abc import Collection, Mapping

SLACK = 1.25
"""A shard may grow to this many times the mean. More rewrites fewer shards, and is less even."""


def place(new: int, rows: Mapping[str, int], changing: Collection[str] = ()) -> dict[str, int]:
    """Each shard's share of the `new` rows, given the `rows` that it has.

    Empty shards come first, and then those that are `changing` anyway, and then the smallest.
    """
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
