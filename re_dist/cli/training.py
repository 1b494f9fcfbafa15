"""What the commands that run a sharded job share: their flags, session and summary."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from re_dist.cli.inputs import open_inputs
from re_dist.cli.options import Parser, add_schedule, resources
from re_dist.cli.progress import Progress
from re_dist.common.plurals import counted
from re_dist.errors import Arg, BadSetting, InputError

if TYPE_CHECKING:
    from re_dist.engine.job import Job
    from re_dist.engine.session import Session
    from re_dist.io.output import OutputFolder
    from re_dist.io.rows import Rows
    from re_dist.quantisers.protocol import Quantiser


def add_training(parser: Parser, metric: str, sample: str = "every row") -> argparse._ArgumentGroup:
    """The flags of `Settings`, but for the start. The arguments go into their flags' help."""
    group = add_schedule(
        parser,
        "set by --preset and the input's size",
        "0.5, or down to 0.3 in long k-means runs; the least is 0.0001",
    )
    group.add_argument(
        "--preset",
        choices=("fast", "balanced", "best"),
        default="balanced",
        help="each takes longer than the last, and ends at a lower error (default: balanced)",
    )
    group.add_argument(
        "--metric",
        choices=("l2", "ip", "cosine"),
        default="l2",
        help=f"Euclidean distance, inner product or cosine. {metric} (default: l2)",
    )
    group.add_argument(
        "--search",
        choices=("auto", "exact"),
        default="auto",
        help="exact makes every training step a full FAISS search, which is slower (default: auto)",
    )
    group.add_argument(
        "--sample",
        type=int,
        metavar="N",
        help=f"train on N rows, drawn from all over the input (default: {sample})",
    )
    return group


def add_solver(
    parser: Parser,
    starts: str = "",
    metric: str = "Only cosine differs: it scales the rows to length 1",
) -> argparse._ArgumentGroup:
    group = add_training(parser, metric)
    parser.set_defaults(init="auto", metric=None)
    if starts:
        group.add_argument("--init", default="auto", metavar="START", help=starts)
    group.add_argument(
        "--max-iter",
        type=int,
        metavar="N",
        help="the most plain steps after the expanded ones (default: set by --preset)",
    )
    group.add_argument(
        "--tol",
        type=float,
        metavar="SHARE",
        help="end the plain steps when the error falls by less than this share (default: 1e-6)",
    )
    group.add_argument(
        "--pure",
        action="store_true",
        help="run the paper's algorithm alone, which stores each row's residual, searches in full "
        "and moves no centroid between clusters",
    )
    return group


def add_bits(parser: Parser) -> None:
    parser.add_argument(
        "--bits",
        type=int,
        default=8,
        help="each codebook has 2^BITS codewords; from 4 to 8 (default: 8)",
    )


def quantiser_of(args: argparse.Namespace, kind: type[Quantiser[Any]]) -> Quantiser[Any]:
    """Each setting comes from the flag of its name."""
    init, metric = args.init, "l2"
    if init not in kind.STARTS:
        try:
            init, metric = _start(init, kind)
        except InputError as error:
            takes = f" takes {', '.join(kind.STARTS)}, a model's folder or a file; "
            raise BadSetting(Arg("init") + takes + error) from error
    return kind.taken_from(args, init=init, metric=args.metric or metric)


def _start(name: str, kind: type[Quantiser[Any]]) -> tuple[Any, str]:
    """The matrix, and the metric of the model that it belongs to, if it does."""
    from re_dist.io.inputs import open_rows
    from re_dist.io.published import find_report
    from re_dist.io.storage import Inaccessible, Location
    from re_dist.quantisers.stored import read_model

    array, place, report = fields(kind.MODEL)[0].name, Location.parse(name), None
    folder = place.parent if place.name == f"{array}.npy" else place
    with suppress(Inaccessible):
        report = find_report(folder)
    if report is not None and report.get("command") == kind.COMMAND:
        stored = read_model(folder)
        return getattr(stored.model, array), stored.metric
    given = open_rows(place)
    return given.read(0, given.n), "l2"


@contextmanager
def open_session(args: argparse.Namespace) -> Iterator[Session]:
    """Where and how the command's job runs, with its progress on stderr."""
    from re_dist.engine.session import Session

    with Progress(args.command, quiet=args.quiet) as progress:
        yield Session(
            args.output, resources(args), args.overwrite, args.resume, progress, progress.say
        )


def run_training(
    args: argparse.Namespace,
    kind: type[Quantiser[Any]],
    given: Rows | None = None,
    *,
    labels: bool = False,
) -> dict[str, Any]:
    """Train on the `given` rows, or else INPUT's. With `labels`, every row is then encoded."""
    from re_dist.engine.session import valid_rows
    from re_dist.io.plots import plot_convergence, prepare_plotting
    from re_dist.quantisers.encoding import check_ahead, encode_rows
    from re_dist.quantisers.stored import write_model
    from re_dist.quantisers.trainer import train

    quantiser, rows = quantiser_of(args, kind), given or open_inputs(args)
    quantiser.check(rows.n, rows.d)
    if args.workers:
        prepare_plotting()

    def work(job: Job, folder: OutputFolder) -> dict[str, Any]:
        used = valid_rows(job, rows, quantiser.metric) if args.skip_invalid else rows
        seen = kind.on_metric(used, quantiser.metric)
        if labels:
            check_ahead(job, seen, values=quantiser.sample is not None)
        trained = train(job, used, quantiser)
        write_model(folder, trained.model)
        title = f"re-dist {args.command}, {trained.rows:,} rows"
        plot_convergence(folder.path("convergence.png"), trained.history, trained.score.mean, title)
        report = {"input": used.describe(), **trained.report()}
        if labels:
            report["labels"] = encode_rows(job, folder, seen, trained.model, distances=True)
        return report

    with open_session(args) as session:
        chosen = quantiser.as_json() | {"skip_invalid": args.skip_invalid}
        chosen |= {"labels": True} if labels else {}
        report = session.run(args.command, chosen, rows.fingerprint(), work, [rows])
    summarise(args, report)
    if labels:
        print(f"the labels of {report['labels']['rows_used']:,} rows are in its part-*.parquet")
    return report


def summarise(args: argparse.Namespace, report: dict[str, Any]) -> None:
    from re_dist.io.storage import Location

    used, scored = report["rows_used"], report.get("error_rows", report["rows_used"])
    rows = counted(used, "row") if scored == used else f"{scored:,} of {used:,} rows"
    print(
        f"mean squared error {report['error']:.6g} on {rows}, "
        f"in {report['timings']['total']:.1f} s; see {Location.parse(args.output)}"
    )
