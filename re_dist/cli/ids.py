"""`--ids` and `--row-numbers`, which give rows their ids where no column does."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from re_dist.cli.inputs import text_options

if TYPE_CHECKING:
    from re_dist.index.inputs.sources import Source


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
