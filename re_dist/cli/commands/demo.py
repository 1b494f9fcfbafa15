"""`re-dist demo`."""

import argparse
import os
import tempfile
from pathlib import Path

from re_dist.cli.options import Commands, Parser, add_command, add_resources, resources
from re_dist.cli.progress import Progress
from re_dist.errors import Arg, BadSetting


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "demo",
        "build and search an index of real SIFT descriptors on two Ray actors, beside FAISS",
        "re-dist demo --rows 2000 --plot demo.png",
    )
    parser.add_argument(
        "--rows",
        type=int,
        default=100_000,
        metavar="N",
        help="the descriptors to index; the photographs hold about 180,000 (default: 100,000)",
    )
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="the .png file to draw the comparison in (default: a new temporary file)",
    )
    add_resources(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.demo.run import run_demo

    if not 1000 <= args.rows <= 200_000:
        raise BadSetting(Arg("rows") + f" must be from 1,000 to 200,000, not {args.rows:,}")
    plot = args.plot or Path(tempfile.gettempdir(), f"re-dist-demo-{os.urandom(4).hex()}.png")
    if plot.suffix.lower() != ".png" or plot.is_dir() or not os.access(plot.parent, os.W_OK):
        raise BadSetting(
            Arg("plot") + f" must name a .png file in a folder that can be written, not {plot}"
        )
    args.workers = args.workers or 2
    run_demo(args.rows, resources(args), plot, Progress("demo").say)
