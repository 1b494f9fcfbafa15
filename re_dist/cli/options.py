"""The flags that commands share, so that they read alike in all of them."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

if TYPE_CHECKING:
    from re_dist.engine.resources import Resources

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"


class Parser(argparse.ArgumentParser):
    """Refuses abbreviations, which a later flag could make ambiguous, and errs in one line."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"re-dist: error: {message} (see `{self.prog} --help`)\n")


def add_command(commands: Commands, name: str, summary: str, example: str) -> Parser:
    return commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog=f"example:\n  {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def add_output(parser: Parser, *, resumable: bool = False, otherwise: str = "") -> None:
    """`otherwise` tells where a command writes that can do without `-o`."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--output",
        required=not otherwise,
        metavar="DIR",
        help="a folder, or an s3:// or gs:// prefix" + (otherwise and f" ({otherwise})"),
    )
    group.add_argument("--overwrite", action="store_true", help="replace a finished result in DIR")
    group.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    if resumable:
        group.add_argument(
            "--resume",
            action="store_true",
            help="go on from the last checkpoint in DIR; start afresh if there is none",
        )


def add_schedule(parser: Parser) -> argparse._ArgumentGroup:
    """`--steps` and `--mu0` are None unless given, so that each problem keeps its defaults."""
    group = parser.add_argument_group("method")
    group.add_argument(
        "--steps", type=int, metavar="T", help="expanded steps; 0 runs the plain solver"
    )
    group.add_argument(
        "--mu0", type=float, help="μ at the first step, in (0, 1]; lower pushes harder"
    )
    group.add_argument("--seed", type=int, default=0, help="seed of all random choices (0)")
    return group


def add_resources(parser: Parser, *, sharded: bool = False) -> None:
    group = parser.add_argument_group("where it runs")
    group.add_argument(
        "--workers", type=int, metavar="N", help="use N Ray workers instead of this process"
    )
    group.add_argument(
        "--address", help="a Ray cluster to join (default: RAY_ADDRESS, else a private local Ray)"
    )
    group.add_argument(
        "--threads", type=int, metavar="N", help="cores for each worker, or for this process"
    )
    if sharded:
        group.add_argument(
            "--worker-memory",
            metavar="SIZE",
            help="memory for each worker, such as 4GB; rows that do not fit are streamed",
        )
        group.add_argument(
            "--worker-disk",
            metavar="SIZE",
            help="disk for each worker's copy of the streamed rows; 0 keeps none "
            "(default: its share of half the free space in TMPDIR)",
        )
        group.add_argument(
            "--min-workers",
            type=int,
            metavar="N",
            help="start once N workers are up, and take in the others as their nodes arrive",
        )
        group.add_argument(
            "--worker-timeout",
            type=float,
            metavar="SECONDS",
            help="give up on a worker that is silent, or not scheduled, for this long (120)",
        )


def resources(args: argparse.Namespace) -> Resources:
    from re_dist.engine.resources import Resources

    return Resources(
        workers=args.workers,
        address=args.address,
        threads=args.threads,
        worker_memory=getattr(args, "worker_memory", None),
        worker_timeout=getattr(args, "worker_timeout", None),
        min_workers=getattr(args, "min_workers", None),
        worker_disk=getattr(args, "worker_disk", None),
    )
