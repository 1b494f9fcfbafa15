"""`re-dist kmeans`."""

import argparse

from re_dist.cli.inputs import add_inputs
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import add_solver, run_training, solver_settings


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
    add_resources(parser, sharded=True)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.quantisers.kmeans.quantiser import check_kmeans, train_kmeans
    from re_dist.quantisers.settings import KMeansSettings

    shared = solver_settings(args, KMeansSettings.STARTS)
    settings = KMeansSettings(k=args.k, n_init=args.n_init, **shared)
    run_training(args, settings, check_kmeans, train_kmeans)
