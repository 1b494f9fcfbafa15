"""`re-dist register`."""

import argparse
from dataclasses import fields
from functools import partial

from re_dist.cli import options
from re_dist.cli.batch import Batch, Report
from re_dist.cli.inputs import add_text_options, text_options
from re_dist.errors import Arg, BadSetting


def add_parser(commands: options.Commands) -> options.Parser:
    parser = options.add_command(
        commands,
        "register",
        "find the rotation and translation that take one point cloud onto another",
        "re-dist register scan.xyz model.xyz --global -o aligned",
        "It writes that pose as a 4 x 4 matrix in transform.txt, the moved SOURCE as aligned.ply, "
        "before-after.png, and report.json with the quality of the fit. An uncertain pose gets a "
        "warning. If the clouds support no pose, nothing is written and the exit code is 2.",
    )
    group = parser.add_argument_group("input")
    group.add_argument(
        "source", nargs="?", metavar="SOURCE", help="the cloud to move: PLY, PCD, XYZ, CSV or .npy"
    )
    group.add_argument(
        "target", nargs="?", metavar="TARGET", help="the cloud that stays, in the same unit"
    )
    group.add_argument(
        "--init",
        metavar="FILE",
        help="the pose to start from, as a 4 x 4 or 3 x 4 matrix in text or .npy (default: the "
        "identity, and also the two centres put together if they are far apart)",
    )
    group.add_argument(
        "--pairs",
        metavar="LIST",
        help="register many pairs, from a file with SOURCE,TARGET or SOURCE,TARGET,INIT on each "
        "line; with --workers each pair is a Ray task",
    )
    group.add_argument(
        "--column",
        metavar="X,Y,Z",
        help="the columns of the coordinates in both text files, such as E,N,H or 2-4",
    )
    add_text_options(group)
    options.add_output(parser)
    group = options.add_schedule(parser, steps="30", mu0="0.1")
    group.add_argument(
        "--overlap",
        type=float,
        metavar="SHARE",
        help="fit only this closest share of SOURCE; 1 fits all of it (default: estimated)",
    )
    group.add_argument(
        "--no-polish",
        dest="polish",
        action="store_false",
        help="match points to points, and not surface to surface; "
        "with --overlap 1 this is the paper's method",
    )
    group = parser.add_argument_group("global search")
    group.add_argument(
        "--global",
        dest="global_search",
        action="store_true",
        help="search all poses with Go-ICP, for clouds that may face any way",
    )
    group.add_argument(
        "--tolerance",
        type=float,
        metavar="GAP",
        help="end the search when its error is within GAP of its lower bound, as a mean squared "
        "distance (default: about what spacing and noise leave at a right pose)",
    )
    group.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="end the search after this long, with the best pose so far (default: 30)",
    )
    options.add_resources(parser)
    return parser


def run(args: argparse.Namespace) -> int:
    if args.pairs is None and args.target is None:
        raise BadSetting("name a SOURCE and a TARGET, or a list of them with " + Arg("pairs"))
    if args.pairs is not None and (args.source or args.init):
        raise BadSetting(
            Arg("pairs") + " takes the place of SOURCE, TARGET and " + Arg("init"), "leave them out"
        )
    batch = Batch(args)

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
        warned = sum(bool(entry.get("warnings")) for entry in entries)
        summary = f"{len(pairs) - failed} of {len(pairs)} pairs registered, {warned} with warnings"
        return {"pairs": entries, "failed": failed}, summary

    return batch.publish(settings, one_pair if args.pairs is None else many_pairs)
