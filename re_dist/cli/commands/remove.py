"""`re-dist remove`."""

import argparse

from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import open_session
from re_dist.common.plurals import counted


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "remove",
        "take rows out of an index by their ids",
        "re-dist index vectors.npy --factory IVF16,SQ8 -o index "
        "&& re-dist remove index --ids gone.txt",
        "The other rows keep their ids. An id that is not in the index gives a warning, and "
        "report.json counts the rows removed and the ids missing.",
    )
    parser.add_argument("index", metavar="INDEX_DIR", help="the folder that `index` wrote")
    group = parser.add_argument_group("input")
    group.add_argument(
        "--ids",
        required=True,
        metavar="FILE",
        help="the ids to remove, as text, CSV, JSON, Parquet, Arrow or .npy",
    )
    group.add_argument("--id-column", metavar="NAME", help="the column of ids, if FILE has several")
    add_output(parser, resumable=True, otherwise="INDEX_DIR, which is changed in place")
    add_resources(parser, sharded=True)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.index.build.drift import as_lines
    from re_dist.index.edit.remove import remove_rows
    from re_dist.io.storage import Location

    args.output = args.index if args.output is None else args.output
    with open_session(args) as session:
        report = remove_rows(session, args.index, args.ids, args.id_column)
    print(
        f"removed {counted(report['removed'], 'row')}, "
        f"and {counted(report['rows'], 'is', 'are')} left; "
        f"see {Location.parse(args.output)}"
    )
    for line in as_lines(report["drift"]):
        print(line)
