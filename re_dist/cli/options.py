"""The flags that commands share, so that they read alike in all of them."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Iterable
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

from re_dist.cli.progress import tell

if TYPE_CHECKING:
    from re_dist.engine.resources import Resources

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"

_WIDTH = 78  # argparse's own, on a terminal of 80 columns


class Parser(argparse.ArgumentParser):
    """Refuses abbreviations, which a later flag could make ambiguous, and errs in one line."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        tell(f"re-dist: error: {message} (see `{self.prog} --help`)")
        self.exit(2)


class _CommandHelp(argparse.RawDescriptionHelpFormatter):
    """Its usage line shows only what must be given, which a list of every flag would bury."""

    def add_usage(
        self, usage: str | None, actions: Iterable[argparse.Action], groups: Any, prefix: Any = None
    ) -> None:
        needed = [action for action in actions if action.required or not action.option_strings]
        needed.sort(key=lambda action: bool(action.option_strings))
        usage = " ".join(["%(prog)s", *map(_as_typed, needed), "[options]"])
        super().add_usage(usage, needed, groups, prefix)


def _as_typed(action: argparse.Action) -> str:
    name = str(action.metavar or action.dest.upper())
    value = {"+": f"{name}...", "?": f"[{name}]"}.get(str(action.nargs), name)
    return " ".join([*action.option_strings[:1], value])


def add_command(
    commands: Commands, name: str, summary: str, example: str, details: str = ""
) -> Parser:
    """`details` follow the summary in the command's own help, and say what it writes."""
    description = f"{summary[0].upper()}{summary[1:]}. {details}"
    return commands.add_parser(
        name,
        help=summary,
        description=textwrap.fill(description, _WIDTH, break_on_hyphens=False),
        epilog="example:\n  " + example.replace("&& ", "&&\n  "),
        formatter_class=_CommandHelp,
    )


def add_output(parser: Parser, *, resumable: bool = False, otherwise: str = "") -> None:
    """`otherwise` tells where a command writes that can do without `-o`."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--output",
        required=not otherwise,
        metavar="DIR",
        help="the folder for the result, or an s3:// or gs:// prefix"
        + (otherwise and f" (default: {otherwise})"),
    )
    group.add_argument("--overwrite", action="store_true", help="replace a finished result in DIR")
    group.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    if resumable:
        group.add_argument(
            "--resume",
            action="store_true",
            help="go on from the last checkpoint in DIR, or start afresh if there is none",
        )


def add_schedule(parser: Parser, steps: str = "", mu0: str = "") -> argparse._ArgumentGroup:
    """`--steps` and `--mu0` are None unless given. The arguments tell each problem's defaults."""
    group = parser.add_argument_group("method")
    group.add_argument(
        "--steps",
        type=int,
        metavar="T",
        help="the number of expanded steps, which escape poor minima; 0 runs the plain solver"
        + (steps and f" (default: {steps})"),
    )
    group.add_argument(
        "--mu0",
        type=float,
        metavar="MU",
        help="μ at the first step, above 0 and at most 1; a lower value expands harder"
        + (mu0 and f" (default: {mu0})"),
    )
    group.add_argument(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="the seed of every random choice (default: 0)",
    )
    return group


def add_resources(parser: Parser, *, sharded: bool = False) -> None:
    group = parser.add_argument_group("where it runs")
    group.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="use N Ray workers (default: this process alone, or all the free CPUs of a cluster)",
    )
    group.add_argument(
        "--address",
        help="the Ray cluster to join, as HOST:6379 or auto "
        "(default: RAY_ADDRESS, or else a private Ray for --workers)",
    )
    group.add_argument(
        "--threads",
        type=int,
        metavar="N",
        help="the cores for each worker, or for this process (default: a share of the free ones)",
    )
    if sharded:
        _add_worker_limits(group)


def _add_worker_limits(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--worker-memory",
        metavar="SIZE",
        help="the most that a worker may hold, such as 4GB; rows that do not fit are streamed "
        "(default: its share of 60%% of its node's memory)",
    )
    group.add_argument(
        "--worker-disk",
        metavar="SIZE",
        help="the disk for a worker's copy of its streamed rows; 0 keeps no copy "
        "(default: its share of half the free space in TMPDIR)",
    )
    group.add_argument(
        "--min-workers",
        type=int,
        metavar="N",
        help="start once N workers are up, and take in the others as their nodes arrive "
        "(default: wait for all of --workers)",
    )
    group.add_argument(
        "--worker-timeout",
        type=float,
        metavar="SECONDS",
        help="give up on a worker that is silent, or waits for a node, this long (default: 120)",
    )


def resources(args: argparse.Namespace) -> Resources:
    from re_dist.engine.resources import Resources

    names = {each.name for each in fields(Resources)}
    return Resources(**{name: value for name, value in vars(args).items() if name in names})
