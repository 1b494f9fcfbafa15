"""Encoding rows on the workers, in parts that are their own checkpoints."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from re_dist.core.sharded import BLOCK, Chunk
from re_dist.core.threads import each, spans
from re_dist.engine.job import Job
from re_dist.engine.shard import READ_BYTES, read_chunk, whole_blocks
from re_dist.io.rows import Rows

Value = TypeVar("Value")
Part = TypeVar("Part", contravariant=True)
Summary = TypeVar("Summary", covariant=True)

PARTS = 64
"""More parts lose less work to a failure, and make more files."""
LEAST_BLOCKS, MOST_BLOCKS = 16, 256
"""In a part: enough to be worth a file, and few enough to hold in memory."""


class PartStore(Protocol[Part, Summary]):
    """Where parts are kept. A summary is the little that the driver needs to know of one."""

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
) -> Iterator[Summary]:
    """Encode the ranges that `store` lacks. Gives every part's summary, in no fixed order."""
    missing = []
    with job.timing("encoding"):
        for number in range(len(ranges)):
            if (summary := store.find(number)) is None:
                missing.append(number)
            else:
                yield summary
        parts = job.map(encode, rows, [ranges[number] for number in missing], reserve)
        for number, part in zip(missing, parts, strict=True):
            yield store.keep(number, part)
            job.say(f"encoded part {number + 1}/{len(ranges)}")


def pieces(rows: Rows, start: int = 0, stop: int | None = None) -> list[slice]:
    """A range of rows, cut into whole blocks that are small enough to read at once."""
    cuts = spans((rows.n if stop is None else stop) - start, whole_blocks(READ_BYTES, rows))
    return [slice(start + cut.start, start + cut.stop) for cut in cuts]


def each_block(
    function: Callable[[Chunk], Value], rows: Rows, start: int, stop: int
) -> list[Value]:
    """`function` of each block of a range, on all threads, reading a piece at a time."""
    results = []
    for piece in pieces(rows, start, stop):
        results += each(function, read_chunk(rows, piece.start, piece.stop, {}).blocks())
    return results
