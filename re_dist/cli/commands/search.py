"""`re-dist search`."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from re_dist.cli.inputs import add_query_column, add_text_options, text_options
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources, resources
from re_dist.cli.progress import Progress
from re_dist.cli.shown import shown
from re_dist.cli.training import open_session
from re_dist.common.plurals import counted
from re_dist.errors import Arg, BadSetting

if TYPE_CHECKING:
    from re_dist.index.search.request import Request


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "search",
        "find the rows of an index that are nearest to each query",
        "re-dist index vectors.npy --factory IVF16,SQ8 -o index "
        "&& re-dist search index --queries vectors.npy -k 3 -o neighbours",
        "With -o it writes part-000000.parquet and so on, with k rows for each query and the "
        "columns query, rank (from 1), id and score. A score is a squared Euclidean distance, an "
        "inner product or a cosine, by the index's metric. A missing neighbour is null, or (none) "
        "in the printed table.",
    )
    parser.add_argument("index", metavar="INDEX_DIR", help="the folder that `index` wrote")
    group = parser.add_argument_group("queries")
    group.add_argument(
        "--queries",
        required=True,
        nargs="+",
        metavar="FILE",
        help="the vectors to search for, in any format that `index` reads",
    )
    add_query_column(group)
    group.add_argument(
        "--id-column", metavar="NAME", help="name the queries by this column, not by row numbers"
    )
    group.add_argument(
        "--query-ids",
        metavar="FILE",
        help="name the queries by this list, which has one id for each",
    )
    group.add_argument(
        "--skip-invalid", action="store_true", help="leave out bad queries instead of stopping"
    )
    add_text_options(group)
    group = parser.add_argument_group("search")
    group.add_argument(
        "-k", type=int, default=10, help="the neighbours to find for each query (default: 10)"
    )
    group.add_argument(
        "--nprobe",
        type=int,
        metavar="N",
        help="the lists to scan; more are slower and find more (default: the stored number)",
    )
    group.add_argument(
        "--k-factor",
        type=float,
        metavar="F",
        help="in an index that refines, the candidates to re-rank for each neighbour; more are "
        "slower and find more (default: the stored number)",
    )
    group.add_argument(
        "--ids",
        metavar="FILE",
        help="find only the rows whose ids are in this list; unless --nprobe is given, more lists "
        "are then scanned to make up for it",
    )
    add_output(parser, resumable=True, otherwise="print a table")
    add_resources(parser, sharded=True)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.engine.machine import available_cores
    from re_dist.index.search.searcher import SCORES
    from re_dist.io.storage import Location

    for name in ("workers", "address", "resume"):
        if args.output is None and getattr(args, name):
            raise BadSetting(Arg(name) + " writes Parquet, so it needs " + Arg("output", "DIR"))
    request = _request(args)
    score, meaning = SCORES[request.report["metric"]]
    if args.output is None:
        results = request.results(resources(args).threads or available_cores())
        _print(_lines(results, score))
        Progress("search", quiet=args.quiet).say(f"scores are {meaning}")
        return
    from re_dist.index.search.batch import search_to_folder

    with open_session(args) as session:
        report = search_to_folder(session, request)
    count = report["input"]["rows"]
    queries = "1 query" if count == 1 else f"each of {count:,} queries"
    print(
        f"found {counted(args.k, 'neighbour')} for {queries} in "
        f"{report['timings']['total']:.1f} s; see {Location.parse(args.output)}\n"
        f"scores are {meaning}"
    )
    if report["missing"]:
        print(
            f"{report['missing']:,} are missing, with a null id and score, as too few rows were "
            "scanned; a larger --nprobe scans more"
        )


def _request(args: argparse.Namespace) -> Request:
    from re_dist.index.folder.stored import read_index_report
    from re_dist.index.inputs.sources import Source
    from re_dist.index.model.search_settings import SearchSettings
    from re_dist.index.search.queries import column_of_queries
    from re_dist.index.search.request import Request
    from re_dist.index.search.searcher import wanted_ids
    from re_dist.io.storage import Location

    report, column = read_index_report(args.index), column_of_queries(args.queries, args.column)
    source = Source(args.queries, column, args.id_column, ids=args.query_ids, **text_options(args))
    folder, ids = Location.parse(args.index), wanted_ids(args.ids, report)
    queries = source.as_built(report).open()
    asked = SearchSettings.asked(args.nprobe, args.k_factor)
    return Request(folder, report, queries, args.k, asked, ids, args.skip_invalid)


def _lines(results: Iterator[dict[str, Any]], score: str) -> Iterator[str]:
    """Columns widen as longer ids come."""
    lines, widths = [("query", "rank", "id", score)], [0, 0, 0]
    for columns in results:
        for query, rank, key, value in zip(*(c.to_pylist() for c in columns.values()), strict=True):
            found = ("(none)", "-") if key is None else (shown(key), f"{value:.6g}")
            lines.append((shown(query), str(rank), *found))
        widths = [max(width, *(len(line[j]) for line in lines)) for j, width in enumerate(widths)]
        for line in lines:
            yield "  ".join([*map(str.ljust, line, widths), line[-1]])
        lines = []


def _print(lines: Iterator[str]) -> None:
    try:
        for line in lines:
            print(line)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would flush again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
