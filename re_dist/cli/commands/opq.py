"""`re-dist opq`."""

import argparse

from re_dist.cli.inputs import add_inputs
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import add_bits, add_solver, run_training


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "opq",
        "train a rotation and product-quantiser codebooks",
        "re-dist opq vectors.npy -m 8 -o quantiser",
        "It writes rotation.npy of shape (d, D), codebooks.npy of shape (M, 2^BITS, D/M), "
        "convergence.png and report.json, where D is the dimension d rounded up to a multiple of "
        "M. The codebooks quantise x @ rotation. It needs 2^BITS rows, of up to 8,192 dimensions.",
    )
    parser.add_argument(
        "-m",
        type=int,
        required=True,
        help="the number of subspaces, each with its own codebook; this is the length of a code",
    )
    add_bits(parser)
    add_inputs(parser)
    add_output(parser, resumable=True)
    method = add_solver(
        parser,
        "the starting rotation: identity, parametric, random, a file of one, a model's folder, "
        "which also gives the default metric, or auto, which tries the first two (default: auto)",
    )
    method.add_argument(
        "--no-rotation",
        dest="rotate",
        action="store_false",
        help="keep the starting rotation, which by default gives plain product quantisation",
    )
    add_resources(parser, sharded=True)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.quantisers.opq.quantiser import OPQQuantiser

    run_training(args, OPQQuantiser)
