"""Choosing a factory: of the longest codes of each kind that fit, the one that finds most."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from re_dist.common.sizes import size_text
from re_dist.common.threads import thread_count
from re_dist.engine.job import Job
from re_dist.engine.machine import usable_memory
from re_dist.engine.pool import LocalPool
from re_dist.index.build.training import train_index
from re_dist.index.build.trial import SmallIndex
from re_dist.index.model.coarse.flat import FlatLists
from re_dist.index.model.coarse.protocol import Coarse
from re_dist.index.model.codecs.protocol import Codec
from re_dist.index.model.factory import Factory
from re_dist.index.model.part import kinds
from re_dist.index.model.queries import BASE_ROWS, QUERY_ROWS, QuerySource, drawn
from re_dist.index.model.versions import lacking
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Rows
from re_dist.quantisers.kmeans.quantiser import MAX_CLUSTERS
from re_dist.quantisers.settings import Settings

DEFAULT_MEMORY = 2 * 10**9
FEW_ROWS = 5000
"""Below this, a full scan takes about as long as finding the lists."""
ROWS_A_LIST = 40
"""The fewest training rows that place a centroid well."""
LEAST_SHARE = 0.6
"""A code this much shorter than the longest that fits is not worth a trial."""
RECALL_A_DOUBLING = 0.015
"""What a code must gain to be worth twice the search time."""
TRIAL_LISTS, TRIAL_QUERIES = 64, 512
"""A trial probes every list, and its time grows with both."""


@dataclass(frozen=True)
class Shortlist:
    """`factories`, the longest codes first, and the reason why they are these."""

    factories: list[Factory]
    reason: str


def shortlist(n: int, training_rows: int, d: int, metric: str, memory: int) -> Shortlist:
    wanted, options = _options(n, training_rows, d, metric, memory)
    fitting = [option for option in options if option.memory(n, d, metric) <= memory]
    why = f"within {size_text(memory)}"
    if not fitting:
        # On a disk, size matters less: a byte for four dimensions keeps most of the recall.
        fitting = [option for option in options if option.code_size(d) <= -(-d // 4)]
        fitting = fitting or [option for option in options if str(option.codec) == "SQ8"]
        least = min(option.memory(n, d, metric) for option in options)
        why = f"on disk, as even the shortest need {size_text(least)}, over {size_text(memory)}"
    longest = {type(option.codec): option for option in reversed(fitting)}.values()
    size = fitting[0].code_size(d)
    rivals = [one for one in fitting if one in longest and one.code_size(d) >= LEAST_SHARE * size]
    if fitting[0].lists < wanted:
        lists = "the memory or the training rows allow no more lists"
    else:
        lists = "so few rows are best scanned in full" if wanted == 1 else "lists are about 2√rows"
    exact = fitting[0].codec.LOSSLESS
    what = "exact vectors fit" if exact else f"codes of up to {size} bytes fit"
    reason = f"for {n:,} rows of {d} dimensions, {what} {why}; {lists}"
    return Shortlist(fitting[:1] if exact else rivals, reason)


def measured(
    job: Job,
    rows: Rows,
    n: int,
    factories: list[Factory],
    queries: QuerySource,
    nearest_codes: bool,
) -> list[dict[str, Any]]:
    """Each factory's bytes a row, its 10@10 in a small index with every list probed, and the
    time that it would take to search `n` rows, beside the quickest.
    """
    pool = drawn(job, rows, 2 * BASE_ROWS + QUERY_ROWS, queries.seed + 3)
    pool = np.random.default_rng(queries.seed).permutation(pool)
    # Codes suit the rows that they were trained on too well, so those are others if there are any.
    training_rows, held = pool[-BASE_ROWS:], queries.sample(pool[: BASE_ROWS + QUERY_ROWS])
    held = replace(held, queries=held.queries[:TRIAL_QUERIES])

    def recall_of(factory: Factory) -> float:
        if not len(held.queries):
            return 1.0
        lists = max(1, min(factory.lists, TRIAL_LISTS, len(training_rows) // ROWS_A_LIST))
        model, _ = train_index(
            Job(LocalPool(usable_memory(), thread_count())),
            open_rows(training_rows),
            replace(factory, coarse=FlatLists(lists)),
            Settings(preset="fast", seed=queries.seed),
            queries,
            nearest_codes=nearest_codes,
            names_outliers=False,
        )
        return held.recall(SmallIndex(model, held.base).search(held.queries, lists))

    trials, works = [], [factory.search_work(n, rows.d, queries.metric) for factory in factories]
    for factory, work in zip(factories, works, strict=True):
        with job.timing("choosing"):
            recall = recall_of(factory)
        size = factory.code_size(rows.d)
        trials.append(
            {
                "factory": str(factory),
                "bytes": size,
                "recall": recall,
                "search_time": work / min(works),
            }
        )
        job.say(as_line(trials[-1]))
    return trials


def merit(trial: dict[str, Any]) -> float:
    return trial["recall"] - RECALL_A_DOUBLING * math.log2(trial["search_time"])


def as_line(trial: dict[str, Any]) -> str:
    found = "{factory}: {bytes} bytes a row, and a 10@10 of {recall:.3f} on a sample".format(
        **trial
    )
    return f"{found}; about {trial['search_time']:.1f} times the least search time"


def _options(
    n: int, training_rows: int, d: int, metric: str, memory: int
) -> tuple[int, list[Factory]]:
    """The lists that `n` rows should have; and every code, the longest first, with its lists."""
    texts = [
        text.format("IVF1")
        for kind in kinds(Codec)
        for text in kind.choices(d, training_rows, metric)
    ]
    texts = [text for text in texts if not lacking(text)]
    codes = sorted(
        map(Factory.parse, texts), key=lambda code: (not code.codec.LOSSLESS, -code.code_size(d))
    )
    wanted = 1 if n < FEW_ROWS else 2 ** round(math.log2(2 * math.sqrt(n)))
    return wanted, [_with_lists(code, wanted, training_rows, d, metric, memory) for code in codes]


def _with_lists(
    code: Factory, wanted: int, training_rows: int, d: int, metric: str, memory: int
) -> Factory:
    """Centroids and their tables may take a quarter of the memory."""
    affordable = memory // 4 // code.list_bytes(d, metric)
    most = max(1, min(wanted, training_rows // ROWS_A_LIST, affordable, MAX_CLUSTERS))
    lists = 1 << (most.bit_length() - 1)
    suited = (kind for kind in kinds(Coarse) if lists >= kind.CHOSEN_FROM)
    return replace(code, coarse=max(suited, key=lambda kind: kind.CHOSEN_FROM)(lists))
