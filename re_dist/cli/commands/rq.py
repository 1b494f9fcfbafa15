"""`re-dist rq`."""

import argparse

from re_dist.cli.inputs import add_inputs
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import add_bits, add_solver, run_training


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "rq",
        "train additive (residual) codebooks",
        "re-dist rq vectors.npy -m 2 --bits 6 -o quantiser",
        "A code picks one codeword from each codebook, and their sum stands for the row. It writes "
        "codebooks.npy of shape (M, 2^BITS, d), convergence.png and report.json; with splits also "
        "bases.npy, and with --ordered prefix_weights.npy. It needs 2^BITS rows, of up to 8,192 "
        "dimensions.",
    )
    parser.add_argument(
        "-m", type=int, required=True, help="the number of codebooks, which is the length of a code"
    )
    add_bits(parser)
    add_inputs(parser)
    add_output(parser, resumable=True)
    method = add_solver(parser)
    method.add_argument(
        "--splits",
        type=int,
        metavar="S",
        help="rotate the rows, cut them into S parts, and give each part M/S codebooks; more parts "
        "are quicker and leave a little more error (default: the fewest that train quickly)",
    )
    method.add_argument(
        "--ordered",
        action="store_true",
        help="keep the codebooks from coarse to fine, so that each prefix of a code is a good "
        "code too; it takes no --splits",
    )
    add_resources(parser, sharded=True)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.quantisers.residual.quantiser import RQQuantiser

    if found := run_training(args, RQQuantiser).get("prefixes"):
        for m, (error, used) in enumerate(zip(found["errors"], found["words_in_use"], strict=True)):
            print(f"after codebook {m + 1}: error {error:.6g}, {used} codewords in use")
        about = "about " * found["estimated"]
        print(f"{about}{found['rows_sharing_a_code']:,} rows share their code with another")
