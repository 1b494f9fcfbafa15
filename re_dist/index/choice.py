"""Choosing a factory: the most exact codes that fit in the memory."""

import math
from dataclasses import replace

from re_dist.index.codecs.protocol import kinds
from re_dist.index.factory import Factory
from re_dist.quantisers.kmeans.quantiser import MAX_CLUSTERS

DEFAULT_MEMORY = 2 * 10**9
FEW_ROWS = 5000
"""Below this, a full scan takes about as long as finding the lists."""
ROWS_A_LIST = 40
"""The fewest training rows that place a centroid well."""
GRAPH_LISTS = 1 << 15
"""From here on, a graph's missed lists cost less than comparing every centroid."""


def choose_factory(
    n: int, training_rows: int, d: int, metric: str, memory: int
) -> tuple[Factory, str]:
    """A factory for `n` rows, and the reason for it."""
    texts = [text.format("IVF1") for kind in kinds() for text in kind.choices(d, training_rows)]
    codes = sorted(map(Factory.parse, texts), key=lambda code: -code.code_size(d))
    wanted = 1 if n < FEW_ROWS else 2 ** round(math.log2(2 * math.sqrt(n)))
    options = [_with_lists(code, wanted, training_rows, d, metric, memory) for code in codes]
    needs = [option.memory(n, d, metric) for option in options]
    place = next((i for i, need in enumerate(needs) if need <= memory), None)
    if place is None:
        # On a disk, size matters less: a byte for four dimensions keeps most of the recall.
        factory = next((each for each in options if each.code_size(d) <= -(-d // 4)), options[1])
        why = f"even the shortest codes need {size_text(min(needs))}, over {size_text(memory)}"
    else:
        factory = options[place]
        kind = f"{factory.code_size(d)}-byte codes" if place else "exact vectors"
        why = f"{kind} need {size_text(needs[place])}, within {size_text(memory)}"
        if place:
            why += f", and the next better ({options[place - 1]}) {size_text(needs[place - 1])}"
    if factory.lists < wanted:
        lists = "the memory or the training rows allow no more lists"
    else:
        lists = "so few rows are best scanned in full" if wanted == 1 else "lists are about 2√rows"
    return factory, f"for {n:,} rows of {d} dimensions, {why}; {lists}"


def size_text(size: int) -> str:
    power = min(4, max(0, len(str(size)) - 1) // 3)
    return f"{size / 1000**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def _with_lists(
    code: Factory, wanted: int, training_rows: int, d: int, metric: str, memory: int
) -> Factory:
    """Centroids and their tables may take a quarter of the memory."""
    affordable = memory // 4 // replace(code, lists=1).list_bytes(d, metric)
    most = max(1, min(wanted, training_rows // ROWS_A_LIST, affordable, MAX_CLUSTERS))
    lists = 1 << (most.bit_length() - 1)
    return replace(code, lists=lists, graph=lists >= GRAPH_LISTS)
