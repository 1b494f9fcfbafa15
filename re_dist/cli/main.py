"""Finds the commands, runs one, and turns failures into one line and an exit code."""

import argparse
import pkgutil
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import FrameType
from typing import Any

from re_dist import __version__
from re_dist.cli import commands
from re_dist.cli.flags import Flags
from re_dist.cli.inputs import telling_inputs
from re_dist.cli.options import Parser
from re_dist.cli.progress import tell
from re_dist.errors import InputError, JobError, worded_by


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="re-dist",
        description="Train k-means, quantisers and ANN indexes with residual expansion.",
        epilog="Run `re-dist COMMAND --help` for a command's options and an example. Progress goes "
        "to stderr. The exit code is 2 for bad input, and 1 if a cluster or a disk fails.",
    )
    parser.add_argument("--version", action="version", version=f"re-dist {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        module = import_module(f"{commands.__name__}.{found.name}")
        command = module.add_parser(subparsers)
        command.set_defaults(run=module.run, wording=Flags(command))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    stopped = 0

    def stop(number: int, frame: FrameType | None) -> None:
        """Unwind as Ctrl-C does. Ray would turn an exception of another class into this one."""
        nonlocal stopped
        stopped = number
        raise KeyboardInterrupt

    heard = [signal.SIGTERM]
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # as a shell's background job has it
        heard.append(signal.SIGINT)
    previous = {number: signal.signal(number, stop) for number in heard}
    try:
        args = _parse(sys.argv[1:] if argv is None else argv)
        with warnings.catch_warnings(), worded_by(args.wording), telling_inputs(args):
            warnings.showwarning = _show_warning
            return args.run(args) or 0
    except BaseException as error:
        # A library that is interrupted while it loads raises an error of its own.
        if stopped == signal.SIGTERM:
            return _fail("terminated", 128 + signal.SIGTERM)
        if stopped or isinstance(error, KeyboardInterrupt):
            return _fail("interrupted", 128 + signal.SIGINT)
        if isinstance(error, InputError | JobError | OSError):
            return _fail(f"error: {error}", 2 if isinstance(error, InputError) else 1)
        if isinstance(error, MemoryError):
            return _fail(f"error: out of memory. {error}", 1)
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = build_parser()
    if not words:
        parser.exit(2, parser.format_help())
    args, unknown = parser.parse_known_args(words)
    if unknown:
        parser.prog += f" {args.command}"  # whose help lists the flags
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    return args


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    tell(f"re-dist: warning: {message}")


def _fail(message: str, code: int) -> int:
    tell(f"re-dist: {message}")
    return code
