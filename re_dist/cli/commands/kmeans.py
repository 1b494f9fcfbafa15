"""`re-dist kmeans`."""

import argparse

from re_dist.cli.inputs import add_id_list, add_inputs, source_of
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import add_solver, run_training
from re_dist.errors import Arg, BadSetting


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "kmeans",
        "train k-means centroids",
        "re-dist kmeans vectors.npy -k 64 -o clusters",
        "It writes centroids.npy of shape (k, d), convergence.png and report.json. The centroids "
        "are float32, or float64 if the rows are. Rows may have up to 65,536 dimensions.",
    )
    parser.add_argument(
        "-k",
        type=int,
        required=True,
        help="the number of centroids, at most 1,048,576 and at most the number of rows",
    )
    parser.add_argument(
        "--labels",
        action="store_true",
        help="also write every row's id, label and distance to part-*.parquet, even with --sample",
    )
    add_id_list(add_inputs(parser, ids=True))
    add_output(parser, resumable=True)
    method = add_solver(
        parser,
        starts="auto, random, k-means++ (for k up to 16,384), a file of k centroids, or a "
        "model's folder, which also gives the default metric; given centroids are refined in "
        "their order unless --steps or --mu0 is given (default: auto)",
        metric="The last two scale rows and centroids to length 1, and ip weighs a row by "
        "its length",
    )
    method.add_argument(
        "--n-init", type=int, default=1, metavar="N", help="keep the best of N runs (default: 1)"
    )
    method.add_argument(
        "--balance",
        action="store_true",
        help="train the centroids as `index` trains its lists, for a short scan and not for the "
        "least error; it takes neither --pure nor --n-init",
    )
    add_resources(parser, sharded=True)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.quantisers.kmeans.quantiser import KMeansQuantiser

    if args.ids is not None and not args.labels:
        raise BadSetting(Arg("ids") + " names the rows in the labels, so it needs " + Arg("labels"))
    rows = (source := source_of(args)).open()
    if args.labels:
        source.require_ids_chosen(rows)
    run_training(args, KMeansQuantiser, rows, labels=args.labels)
