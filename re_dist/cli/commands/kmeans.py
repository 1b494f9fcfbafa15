"""`re-dist kmeans`."""

import argparse

from re_dist.cli.inputs import add_inputs
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import add_solver, run_training


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "kmeans",
        "train k-means centroids",
        "re-dist kmeans vectors.npy -k 64 -o clusters",
    )
    parser.add_argument("-k", type=int, required=True, help="the number of centroids")
    add_inputs(parser)
    add_output(parser, resumable=True)
    method = add_solver(parser, "auto, random, k-means++, or a file of k centroids (auto)")
    method.add_argument(
        "--n-init", type=int, default=1, metavar="N", help="keep the best of N runs"
    )
    method.add_argument(
        "--balance",
        action="store_true",
        help="train the centroids as `index` trains its lists: for a short scan, not least error",
    )
    add_resources(parser, sharded=True)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser

    run_training(args, KMeansQuantiser)
