"""The arguments that name input vectors and their ids."""

from __future__ import annotations

import argparse
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from re_dist.cli.flags import CHOICES
from re_dist.cli.options import Parser
from re_dist.cli.shown import shown

if TYPE_CHECKING:
    from re_dist.index.inputs.sources import Source
    from re_dist.io.rows import Rows


def add_inputs(parser: Parser, *, ids: bool = False) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("input")
    group.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="the vectors, one a row: files, folders or globs, on a disk, s3:// or gs://. "
        "They may be .fvecs, .bvecs, .ivecs, .fbin, "
        ".u8bin, .i8bin, .npy, .npz, .safetensors, Parquet, Arrow, ORC, Lance, HDF5, .mat, .xlsx, "
        "word2vec, JSON or text",
    )
    group.add_argument(
        "--column",
        metavar="NAME",
        help="the column or dataset that holds the vectors. If each dimension has a column, "
        "give their names or positions from 1, such as x,y,z or 2-11. Write data.embedding for "
        "a nested field, blob:float32 for raw bytes, and Sheet2! for a sheet",
    )
    if ids:
        group.add_argument(
            "--id-column",
            metavar="NAME",
            help="the column of integer or string ids (default: the ids are row numbers)",
        )
    group.add_argument(
        "--skip-invalid",
        action="store_true",
        help="leave out null, ragged and non-finite rows instead of stopping",
    )
    add_text_options(group)
    return group


def add_id_list(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--ids",
        metavar="FILE",
        help="a list with one id for each row of INPUT, in order and counting invalid rows, as "
        "text, CSV, JSON, Parquet, Arrow or .npy; --id-column then names a column of this file",
    )
    group.add_argument(
        "--row-numbers",
        action="store_true",
        help="use row numbers as the ids, although INPUT has a column of whole numbers with a "
        "name such as id",
    )


def add_query_column(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--column",
        metavar="NAME",
        help="the column or dataset that holds the queries (default in HDF5: test)",
    )


def add_text_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--header",
        choices=CHOICES["header"],
        help="whether a text file starts with column names (default: detected)",
    )
    group.add_argument(
        "--decimal",
        choices=CHOICES["decimal"],
        help="the decimal mark of a text file (default: detected)",
    )


def text_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: meanings.get(getattr(args, name)) for name, meanings in CHOICES.items()}


def open_inputs(args: argparse.Namespace) -> Rows:
    """The rows of INPUT. `--skip-invalid` takes a pass over them, which is the job's to make."""
    from re_dist.io.inputs import open_rows

    id_column = getattr(args, "id_column", None)
    return open_rows(args.inputs, column=args.column, id_column=id_column, **text_options(args))


def source_of(args: argparse.Namespace) -> Source:
    """INPUT, with its ids."""
    from re_dist.index.inputs.sources import Source

    return Source(
        args.inputs,
        args.column,
        args.id_column,
        skip_invalid=args.skip_invalid,
        ids=args.ids,
        row_numbers=args.row_numbers,
        **text_options(args),
    )


@contextmanager
def telling_inputs(args: argparse.Namespace) -> Iterator[None]:
    """Print the line that `open_rows` logs of what it read, once for each input."""
    log, said = logging.getLogger("re_dist.input"), set()

    def tell(record: logging.LogRecord) -> bool:
        if (line := record.getMessage()) not in said and not getattr(args, "quiet", False):
            said.add(line)
            print(f"{args.command}: {shown(line)}", file=sys.stderr, flush=True)
        return False

    level = log.level
    log.setLevel(logging.INFO)
    log.disabled = False  # as logging.config leaves the loggers that it was not told of
    log.addFilter(tell)
    try:
        yield
    finally:
        log.removeFilter(tell)
        log.setLevel(level)
