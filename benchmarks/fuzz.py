"""Fuzz one group of our own parsers with Atheris, under caps on memory and time.

    python -m benchmarks.fuzz text --seconds 600 --work /tmp/fuzz

A file must give finite rows, the same in any two cuts, or one line that names it. An input that
does neither, or that passes a cap, is saved in the work folder, and `--replay FILE` runs it again.
`--seconds` counts the processor's time, so a busy machine makes the run longer and not weaker.
"""

import argparse
import os
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["re_dist"]):
    from re_dist.errors import InputError
    from re_dist.io.formats import blocks, delimited, json, npz, safetensors, word2vec  # noqa: F401
    from re_dist.io.inputs import open_rows

MOST_MEGABYTES, MOST_SECONDS, MOST_BYTES = 1000, 5, 4096
"""For the process, for one input on the processor, and of one input."""

GROUPS = {
    "text": ["a.csv"],
    "json": ["a.jsonl", "a.json"],
    "binary": ["a.safetensors", "a.bin", "a.npy", "a.npz", "a.fvecs", "a.fbin", "a.zip"],
}
OPTIONS = [
    {},
    {},
    {"id_column": "1"},
    {"id_column": "id", "column": "embedding"},
    {"column": "embedding:float32"},
    {"column": "2-", "header": False},
    {"decimal": ",", "header": True},
    {"column": "*"},
]
SLIPS = (LookupError, TypeError, AttributeError, ArithmeticError, AssertionError, StopIteration)


def read(data: bytes, names: list[str], folder: Path) -> None:
    """The first byte picks the file's name, and the second the options and the size of a block."""
    if len(data) < 3:
        return
    path, options = folder / names[data[0] % len(names)], OPTIONS[data[1] % len(OPTIONS)]
    blocks.BLOCK_BYTES = 64 if data[1] & 8 else 4 << 20
    path.write_bytes(data[2:])
    try:
        rows = open_rows(path, **options)
        values, faults = rows.scan(0, rows.n)
        tail, later = rows.scan(half := rows.n // 2, rows.n)
        assert values.shape == (rows.n, rows.d), values.shape
        assert {half + row for row in later} == {row for row in faults if row >= half}
        sound = [row for row in range(len(tail)) if row not in later]
        assert np.array_equal(values[half:][sound], tail[sound], equal_nan=True)
        assert len(rows.ids(0, rows.n)) == rows.n
        assert np.isfinite(rows.read(0, rows.n)).all()
    except InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error), repr(str(error))
        # A library may fail in any way on damaged bytes, and our own code only on purpose.
        if cause := error.__cause__:
            frame = traceback.extract_tb(cause.__traceback__)[-1]
            if isinstance(cause, SLIPS) and "re_dist" in frame.filename:
                raise cause from None


def seeds(group: str, folder: Path) -> Iterator[tuple[str, bytes]]:
    """The files that the tests read too."""
    from harness import examples, writers

    if group == "text":
        yield from (("a.csv", content) for content in examples.texts())
    elif group == "json":
        yield from ((name, content) for content in examples.jsons() for name in GROUPS[group])
    else:
        for name in writers.FORMATS:
            if (known := f"a{Path(name).suffix}") in GROUPS[group]:
                yield known, writers.write(folder, name, n=4, d=3)[0].read_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=GROUPS)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--replay", type=Path, nargs="+", default=[])
    args = parser.parse_args()
    names, folder = GROUPS[args.group], args.work / args.group
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    if args.replay:
        for file in args.replay:
            read(file.read_bytes(), names, folder)
        return
    for number, (name, content) in enumerate(seeds(args.group, folder)):
        (corpus / f"seed-{number}").write_bytes(
            bytes([names.index(name), number % 2 * 8]) + content
        )
    began, count, found = time.process_time(), 0, set()

    def one(data: bytes) -> None:
        nonlocal count
        count, start = count + 1, time.process_time()
        try:
            read(data, names, folder)
            assert time.process_time() - start < MOST_SECONDS, "too slow"
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            if (place := f"{Path(last.filename).stem}-{last.lineno}") not in found:
                found.add(place)
                (folder / f"finding-{place}").write_bytes(data)
                print(f"finding-{place}: {error!r:.200}", flush=True)
        if (used := time.process_time() - began) > args.seconds:
            print(
                f"{args.group}: {count:,} inputs in {used:.0f} s, {len(found)} findings", flush=True
            )
            os._exit(bool(found))

    caps = [f"-rss_limit_mb={MOST_MEGABYTES}", f"-max_len={MOST_BYTES}", "-timeout=900"]
    atheris.Setup([sys.argv[0], *caps, f"-artifact_prefix={folder}/", str(corpus)], one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
