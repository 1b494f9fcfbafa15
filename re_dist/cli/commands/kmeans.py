"""`re-dist kmeans`."""

import argparse

from re_dist.cli.ids import add_id_list, source_of
from re_dist.cli.inputs import add_inputs
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import add_solver, run_training
from re_dist.errors import InputError


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "kmeans",
        "train k-means centroids",
        "re-dist kmeans vectors.npy -k 64 -o clusters",
    )
    parser.add_argument("-k", type=int, required=True, help="the number of centroids")
    parser.add_argument(
        "--labels", action="store_true", help="also write each row's id, label and distance"
    )
    add_id_list(parser)
    add_inputs(parser, ids=True)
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

    if args.ids is not None and not args.labels:
        raise InputError("--ids names the rows in the labels, so it needs --labels")
    rows = source_of(args).open()
    run_training(args, KMeansQuantiser, rows, labels=args.labels)
