"""`re-dist opq`."""

import argparse

from re_dist.cli.inputs import add_inputs
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import add_solver, run_training


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "opq",
        "train a rotation and product-quantiser codebooks",
        "re-dist opq vectors.npy -m 8 -o quantiser",
    )
    parser.add_argument("-m", type=int, required=True, help="the number of subspaces")
    parser.add_argument("--bits", type=int, default=8, help="bits a subspace, from 4 to 8 (8)")
    add_inputs(parser)
    add_output(parser, resumable=True)
    method = add_solver(parser, "auto, identity, parametric, random, or a rotation's file (auto)")
    method.add_argument(
        "--no-rotation", dest="rotate", action="store_false", help="plain PQ: keep the start as is"
    )
    add_resources(parser, sharded=True)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.quantisers.opq.quantiser import OPQQuantiser

    run_training(args, OPQQuantiser)
