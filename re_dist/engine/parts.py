"""Encoding rows on the workers, in parts that are their own checkpoints."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

from re_dist.common.threads import each, spans
from re_dist.core.sharded import BLOCK, Chunk
from re_dist.engine.archives import Marker
from re_dist.engine.job import Job
from re_dist.engine.shard import READ_BYTES, read_chunks, whole_blocks
from re_dist.engine.tasks import attempted, run_tasks
from re_dist.io.rows import Rows

Value = TypeVar("Value")
Part = TypeVar("Part", contravariant=True)
Summary = TypeVar("Summary", covariant=True)

PARTS = 64
"""More parts lose less work to a failure, and make more files."""
LEAST_BLOCKS, MOST_BLOCKS = 16, 256
"""In a part: enough to be worth a file, and few enough to hold in memory."""
FOUND_AT_ONCE = 16  # parts; more take fewer calls, and spread less evenly over the workers


class PartStore(Protocol[Part, Summary]):
    """Where parts are kept, among the job's checkpoints. It travels to the workers.

    A summary is the little that the driver needs to know of a part.
    """

    def find(self, number: int) -> Summary | None:
        """Of a part that an earlier run finished, or None if it is absent or damaged."""

    def keep(self, number: int, part: Part) -> Summary: ...


def part_ranges(n: int, most_blocks: int = MOST_BLOCKS) -> list[slice]:
    """Where the parts are cut, which never depends on the workers."""
    blocks = min(max(n // BLOCK // PARTS, LEAST_BLOCKS), MOST_BLOCKS, most_blocks)
    return spans(n, BLOCK * max(1, blocks))


def encode_parts(
    job: Job,
    rows: Rows,
    ranges: Sequence[slice],
    encode: Callable[[Rows, int, int], Part],
    store: PartStore[Part, Summary],
    reserve: int,
    *,
    stage: str = "encoding",
    done: str = "encoded",
) -> Iterator[Summary]:
    """Encode the ranges that `store` lacks. Gives every part's summary, in no fixed order.

    Workers find and keep the parts themselves. Those that cannot send theirs to the driver.
    """
    assert job.checkpoints is not None
    marker, missing = job.checkpoints.marker, {}
    with job.timing(stage):
        searches = [partial(_find, store, some) for some in spans(len(ranges), FOUND_AT_ONCE)]
        found = itertools.chain.from_iterable(run_tasks(job, searches, reserve, marker))
        for number, summary in enumerate(found):
            if summary is None:
                missing[ranges[number].start] = number
            else:
                yield summary
        left = [ranges[number] for number in missing.values()]
        outcomes = job.map(partial(_encode, encode, store, missing, marker), rows, left, reserve)
        for number, (kept, outcome) in zip(missing.values(), outcomes, strict=True):
            yield outcome if kept else store.keep(number, outcome)
            job.say(f"{done} part {number + 1}/{len(ranges)}")


def _find(store: PartStore[Part, Summary], numbers: slice) -> list[Summary | None]:
    return [store.find(number) for number in range(numbers.start, numbers.stop)]


def _encode(
    encode: Callable[[Rows, int, int], Part],
    store: PartStore[Part, Summary],
    numbers: Mapping[int, int],
    marker: Marker,
    rows: Rows,
    start: int,
    stop: int,
) -> tuple[bool, Any]:
    """Whether the part was kept; and then its summary, or else the part."""
    part = encode(rows, start, stop)
    kept = attempted(partial(store.keep, numbers[start], part), marker)
    return (True, kept[0]) if kept else (False, part)


def pieces(rows: Rows, start: int = 0, stop: int | None = None) -> list[slice]:
    """A range of rows, cut into whole blocks that are small enough to read at once."""
    cuts = spans((rows.n if stop is None else stop) - start, whole_blocks(READ_BYTES, rows))
    return [slice(start + cut.start, start + cut.stop) for cut in cuts]


def each_block(
    function: Callable[[Chunk], Value], rows: Rows, start: int, stop: int
) -> list[Value]:
    """`function` of each block of a range, on all threads, reading a piece at a time."""
    results = []
    for chunk in read_chunks(rows, pieces(rows, start, stop)):
        results += each(function, chunk.blocks())
    return results
