"""`re-dist register`."""

import argparse
from dataclasses import fields
from functools import partial

from re_dist.cli import options
from re_dist.cli.batch import Batch, Report
from re_dist.cli.inputs import add_text_options, text_options
from re_dist.errors import InputError


def add_parser(commands: options.Commands) -> options.Parser:
    parser = options.add_command(
        commands,
        "register",
        "find the rigid motion that takes one point cloud onto another",
        "re-dist register scan.xyz model.xyz --global -o aligned",
    )
    group = parser.add_argument_group("input")
    group.add_argument(
        "source", nargs="?", metavar="SOURCE", help="the cloud to move: PLY, PCD, XYZ, CSV or .npy"
    )
    group.add_argument("target", nargs="?", metavar="TARGET", help="the cloud that stays")
    group.add_argument("--init", metavar="FILE", help="a 4 x 4 pose to start from (the identity)")
    group.add_argument(
        "--pairs", metavar="LIST", help="a batch: a file with SOURCE,TARGET[,INIT] on each line"
    )
    group.add_argument(
        "--column", metavar="X,Y,Z", help="the coordinates in text, such as E,N,H or 2-4"
    )
    add_text_options(group)
    options.add_output(parser)
    group = options.add_schedule(parser)
    group.add_argument(
        "--overlap",
        type=float,
        metavar="SHARE",
        help="the share of SOURCE to fit; 1 trims nothing (estimated)",
    )
    group.add_argument(
        "--no-polish",
        dest="polish",
        action="store_false",
        help="stay point to point, and do not fit to TARGET's surface",
    )
    group = parser.add_argument_group("global search")
    group.add_argument(
        "--global", dest="global_search", action="store_true", help="search all poses with Go-ICP"
    )
    group.add_argument(
        "--tolerance",
        type=float,
        metavar="GAP",
        help="the gap in mean squared distance that ends it (from the spacing and noise)",
    )
    group.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="then return the best pose so far, not certified (30)",
    )
    options.add_resources(parser)
    return parser


def run(args: argparse.Namespace) -> int:
    if args.pairs is None and args.target is None:
        raise InputError("name a SOURCE and a TARGET, or a list of them with --pairs")
    if args.pairs is not None and (args.source or args.init):
        raise InputError("--pairs takes the place of SOURCE, TARGET and --init; leave them out")
    batch = Batch("register", args)

    from re_dist.io.formats.part import Selection
    from re_dist.io.storage import Location
    from re_dist.registration.pairs import Pair, folder_names, read_pairs, run_pair
    from re_dist.registration.settings import Settings

    given = {field.name: getattr(args, field.name) for field in fields(Settings)}
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    selection = Selection(column=args.column, **text_options(args))
    task = partial(run_pair, settings=settings, selection=selection)

    def one_pair() -> tuple[Report, str]:
        paths = (args.source, args.target, args.init)
        pair = Pair(*(Location.parse(path) for path in paths if path is not None))
        return batch.one(partial(task, pair, say=batch.progress.say), "pair", "--pairs")

    def many_pairs() -> tuple[Report, str]:
        pairs = read_pairs(args.pairs)
        entries, failed = batch.many(task, folder_names(pairs), pairs, Pair.describe)
        doubted = sum(bool(entry.get("warnings")) for entry in entries)
        summary = f"{len(pairs) - failed} of {len(pairs)} pairs registered, {doubted} with warnings"
        return {"pairs": entries, "failed": failed}, summary

    return batch.publish(settings, one_pair if args.pairs is None else many_pairs)
