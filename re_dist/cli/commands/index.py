"""`re-dist index`."""

import argparse
import sys
from typing import Any

from re_dist.cli.commands import evaluate
from re_dist.cli.inputs import add_id_list, add_inputs, source_of
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import add_training, open_session
from re_dist.common.plurals import counted
from re_dist.common.sizes import size_text


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "index",
        "build a FAISS index, or add rows to one",
        "re-dist index vectors.npy --factory OPQ8,IVF16,PQ8 -o index",
        "It writes index.faiss, which faiss.read_index opens, and report.json. String ids go to "
        "ids.parquet, and lists that do not fit in --memory go to index.ivfdata.",
    )
    group = parser.add_argument_group("index")
    group.add_argument(
        "--factory",
        metavar="STRING",
        help="the kind of index, as a FAISS factory string such as OPQ16,IVF1024,PQ16 "
        "(default: the index in --memory that answers soonest at --target-recall)",
    )
    group.add_argument(
        "--memory",
        metavar="SIZE",
        help="what the index may take when searched, over all its shards; a larger one keeps its "
        "lists on disk (default: 2GB, or with --factory, 60%% of this machine's memory)",
    )
    group.add_argument(
        "--shards",
        type=int,
        metavar="N",
        help="divide the rows among N FAISS files, shard-00000.faiss and so on, which share one "
        "trained model; one worker writes each (default: a single index.faiss)",
    )
    group.add_argument(
        "--nearest-codes",
        action="store_true",
        help="give each row the list and the nearest code that FAISS's add would. By default it "
        "gets those that rank it best, and decodes with a little more error",
    )
    group.add_argument(
        "--target-recall",
        type=float,
        metavar="R",
        help="store the cheapest search settings that find this share of the true neighbours; if "
        "none do, nothing is published (default, with no --factory: 0.95, which only warns)",
    )
    group.add_argument(
        "-k", type=int, help="the number of neighbours for which that recall counts (default: 10)"
    )
    group.add_argument(
        "--oldest-faiss",
        metavar="VERSION",
        help="the oldest FAISS that must read the index (default: 1.8, or what --factory needs)",
    )
    group.add_argument(
        "--train", nargs="+", metavar="FILES", help="train on these vectors, and only add INPUT"
    )
    group.add_argument(
        "--queries",
        nargs="+",
        metavar="FILES",
        help="train for these real queries, at least 100, of which a quarter and at most 2,000 are "
        "held back to tune the index and to measure its recall; with --add-to, they only tune it",
    )
    group.add_argument(
        "--train-only",
        action="store_true",
        help="write the trained index with no rows in it; a chosen factory is sized for INPUT",
    )
    group.add_argument(
        "--add-to",
        metavar="INDEX_DIR",
        help="add INPUT to this index without training; -o may be the same folder",
    )
    group.add_argument(
        "--replace",
        action="store_true",
        help="with --add-to, give an id that is already in the index its new vector; "
        "otherwise such an id stops the add",
    )
    group.add_argument(
        "--remove",
        metavar="FILE",
        help="with --add-to, first take out the rows with the ids in this list, in the same edit",
    )
    group.add_argument(
        "--repeated-ids",
        action="store_true",
        help="let an id have several rows, as a document has chunks; the index remembers it",
    )
    add_id_list(add_inputs(parser, ids=True))
    add_output(parser, resumable=True)
    add_training(
        parser,
        metric="With --add-to, it is the index's own",
        sample="a number set by --preset, or every row if there is no IVF",
    )
    parser.set_defaults(metric=None)  # when adding, it is the index's own
    add_resources(parser, sharded=True)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.index.api import make_index
    from re_dist.index.evaluate.job import EVALUATION
    from re_dist.index.settings import IndexSettings
    from re_dist.io.storage import Location
    from re_dist.quantisers.settings import Settings

    settings = IndexSettings(
        factory=args.factory,
        metric=args.metric,
        memory=args.memory,
        shards=args.shards,
        train_only=args.train_only,
        replace=args.replace,
        repeated_ids=args.repeated_ids,
        nearest_codes=args.nearest_codes,
        target_recall=args.target_recall,
        k=args.k,
        oldest_faiss=args.oldest_faiss,
        training=Settings.taken_from(args, metric="l2"),
    )
    source = source_of(args)
    with open_session(args) as session:
        report = make_index(
            session,
            source,
            settings,
            train=args.train,
            queries=args.queries,
            add_to=args.add_to,
            remove=args.remove,
        )
    _summarise(args, report)
    if args.target_recall is not None:
        evaluate.summarise(report["tuning"], Location.parse(args.output) / EVALUATION)


def _summarise(args: argparse.Namespace, report: dict[str, Any]) -> None:
    from re_dist.index.build.choice import as_line
    from re_dist.index.build.drift import as_lines
    from re_dist.index.model.search_settings import SearchSettings
    from re_dist.io.storage import Location

    seen = sys.stdout.isatty() and sys.stderr.isatty() and not args.quiet  # in the progress above
    if report["reason"] and not args.add_to and not seen:
        for trial in report["candidates"] or ():
            print(as_line(trial))
        print(f"chose {report['factory']}: {report['reason']}")
    shards = f"{len(report['shards']):,} shards that take " if report["shards"] else ""
    print(
        f"{report['factory']} holds {counted(report['rows'], 'row')} in {shards}"
        f"{size_text(sum(report['bytes'].values()))}, after {report['timings']['total']:.1f} s; "
        f"see {Location.parse(args.output)}"
    )
    lists = report["lists"]
    if lists and (scan := lists["expected_scan"]) and lists["largest"] < report["rows"]:
        print(
            f"lists hold {lists['smallest']:,} to {lists['largest']:,} rows; at nprobe "
            f"{report['nprobe']}, a query scans about {scan['mean']:,.0f}"
        )
    if (target := report.get("target")) and "not_measured" in target:
        print(f"the recall was not measured again: {target['not_measured']}")
    elif target and "tuning" in report:
        print(
            "with {}, its {k}@{k} is {measured:.3f}; FAISS {} or later reads it".format(
                SearchSettings.from_json(report).as_text(), report["oldest_faiss"], **target
            )
        )
    for done in filter(report.get, ("removed", "replaced")):
        print(f"{counted(report[done], 'row was', 'rows were')} {done}")
    if args.add_to:
        for line in as_lines(report["drift"]):
            print(line)
    if report["on_disk"]:
        print("its lists are on disk: faiss.read_index(path, faiss.IO_FLAG_ONDISK_SAME_DIR)")
