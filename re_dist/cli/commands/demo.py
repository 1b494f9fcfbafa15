"""`re-dist demo`."""

import argparse

from re_dist.cli.options import Commands, Parser, add_command, add_resources, resources
from re_dist.errors import InputError


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "demo",
        "train on real SIFT descriptors with two Ray actors, beside FAISS",
        "re-dist demo --rows 2000",
    )
    parser.add_argument(
        "--rows", type=int, default=100_000, metavar="N", help="descriptors to train on (100,000)"
    )
    add_resources(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.demo import run_demo

    if not 1000 <= args.rows <= 200_000:
        raise InputError(f"--rows must be from 1,000 to 200,000, not {args.rows:,}")
    args.workers = args.workers or 2
    run_demo(args.rows, resources(args))
