"""`re-dist evaluate`."""

import argparse
from typing import Any

from re_dist.cli.inputs import add_query_column, add_text_options, text_options
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import open_session


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "evaluate",
        "measure an index's recall and speed",
        "re-dist index vectors.npy --factory IVF16,PQ8 -o index "
        "&& re-dist evaluate index --queries vectors.npy -o recall",
        "It prints a table with a row for each nprobe, and writes it to report.json with a plot, "
        "recall.png. Recall a@b is the share of the true first a neighbours among the first b "
        "found. A row that is as near as a true neighbour counts as one.",
    )
    parser.add_argument("index", metavar="INDEX_DIR", help="the folder that `index` wrote")
    group = parser.add_argument_group("input")
    group.add_argument(
        "--queries",
        metavar="FILE",
        help="up to 100,000 vectors to search for "
        "(default: 2,000 indexed rows, each held back from its own search)",
    )
    add_query_column(group)
    add_text_options(group)
    group.add_argument(
        "--truth",
        metavar="FILE",
        help="each query's true neighbours, nearest first, by the ids that FAISS returns in "
        ".ivecs, .ibin, .npy or HDF5's neighbors, or by string ids in Parquet "
        "(default: found by a full search, and kept as truth.npy)",
    )
    group.add_argument(
        "--base",
        nargs="+",
        metavar="FILES",
        help="the indexed vectors, which give the true distances, if they have moved or the "
        "index was built from memory (default: the files that were indexed, or else the "
        "vectors that a Flat or RFlat index keeps)",
    )
    group = parser.add_argument_group("search")
    group.add_argument(
        "--nprobe",
        type=whole_numbers,
        nargs="+",
        action="extend",
        metavar="N",
        help="the numbers of lists to scan (default: 1, 2, 4 and so on to 256, and the stored one)",
    )
    group.add_argument(
        "--target-recall",
        type=float,
        metavar="R",
        help="store in the index the cheapest nprobe, efSearch and k_factor whose k@k recall "
        "reaches R, such as 0.9. If none do, leave the index alone and exit with 2",
    )
    group.add_argument(
        "-k",
        type=int,
        help="the number of neighbours to search for (default: that of the index's target, or 10)",
    )
    add_output(parser, resumable=True, otherwise="INDEX_DIR/evaluation, which is replaced")
    add_resources(parser, sharded=True)
    return parser


def whole_numbers(text: str) -> list[int]:
    return [int(number) for number in text.split(",")]


def run(args: argparse.Namespace) -> None:
    from re_dist.index.evaluate.job import EVALUATION, Evaluation, run_evaluation
    from re_dist.index.inputs.sources import Source
    from re_dist.io.storage import Location

    if args.output is None:
        args.output, args.overwrite = Location.parse(args.index) / EVALUATION, True
    asked = Evaluation(
        index=args.index,
        queries=args.queries and Source(args.queries, args.column, **text_options(args)),
        truth=args.truth,
        base=args.base,
        nprobes=args.nprobe and sorted({number for some in args.nprobe for number in some}),
        target=args.target_recall,
        k=args.k,
    )
    with open_session(args) as session:
        report = run_evaluation(session, asked)
    summarise(report, args.output)


def summarise(report: dict[str, Any], folder: Any) -> None:
    from re_dist.index.evaluate.job import require_reached
    from re_dist.index.evaluate.recall import as_table
    from re_dist.index.model.search_settings import SearchSettings
    from re_dist.io.storage import Location

    if report["queries"].get("held_back"):
        print(
            f"the queries are {report['queries']['rows']:,} rows of the index, each held back from "
            "its own search; real queries may differ"
        )
    else:
        print(f"the queries are {report['queries']['rows']:,} of those given")
    if not report["counts_ties"]:
        print("only ids were compared, so a tie counts as a miss; --base gives the true distances")
    print(as_table(report["results"]))
    print(f"see {Location.parse(folder)}")
    require_reached(report)
    if chosen := report.get("chosen"):
        print(f"stored {SearchSettings.from_json(chosen).as_text()} in the index")
