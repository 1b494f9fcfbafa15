"""`re-dist register`."""

from __future__ import annotations

import argparse
import math
import time
import warnings
from typing import TYPE_CHECKING, Any

from re_dist.cli import options
from re_dist.cli.inputs import add_text_options, text_options
from re_dist.cli.progress import Progress
from re_dist.errors import InputError

if TYPE_CHECKING:
    from re_dist.io.formats.part import Selection
    from re_dist.io.output import OutputFolder
    from re_dist.registration.job import Product
    from re_dist.registration.settings import Settings


def add_parser(commands: options.Commands) -> options.Parser:
    parser = options.add_command(
        commands,
        "register",
        "find the rigid motion that takes one point cloud onto another",
        "re-dist register scan.xyz model.xyz --global -o aligned",
    )
    group = parser.add_argument_group("input")
    group.add_argument(
        "source", nargs="?", metavar="SOURCE", help="the cloud to move: PLY, PCD, XYZ, CSV or .npy"
    )
    group.add_argument("target", nargs="?", metavar="TARGET", help="the cloud that stays")
    group.add_argument("--init", metavar="FILE", help="a 4 x 4 pose to start from (the identity)")
    group.add_argument(
        "--pairs", metavar="LIST", help="a batch: a file with SOURCE,TARGET[,INIT] on each line"
    )
    group.add_argument(
        "--column", metavar="X,Y,Z", help="the coordinates in text, such as E,N,H or 2-4"
    )
    add_text_options(group)
    options.add_output(parser)
    group = options.add_schedule(parser)
    group.add_argument(
        "--overlap",
        type=float,
        metavar="SHARE",
        help="the share of SOURCE to fit; 1 trims nothing (estimated)",
    )
    group.add_argument(
        "--no-polish",
        dest="polish",
        action="store_false",
        help="stay point to point, and do not finish against TARGET's surface",
    )
    group = parser.add_argument_group("global search")
    group.add_argument(
        "--global", dest="global_search", action="store_true", help="search all poses with Go-ICP"
    )
    group.add_argument(
        "--tolerance",
        type=float,
        metavar="GAP",
        help="the gap in mean squared distance to certify (from the spacing and noise)",
    )
    group.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="then return the best pose so far, not certified (30)",
    )
    options.add_resources(parser)
    return parser


def run(args: argparse.Namespace) -> int:
    if args.pairs is None and args.target is None:
        raise InputError("name a SOURCE and a TARGET, or a list of them with --pairs")
    if args.pairs is not None and (args.source or args.init):
        raise InputError("--pairs takes the place of SOURCE, TARGET and --init; leave them out")
    began = time.perf_counter()

    from dataclasses import fields

    from re_dist.io.formats.part import Selection
    from re_dist.io.output import OutputFolder
    from re_dist.registration.settings import Settings

    given = {field.name: getattr(args, field.name) for field in fields(Settings)}
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    selection = Selection(column=args.column, **text_options(args))
    work = _one_pair if args.pairs is None else _many_pairs
    with OutputFolder(args.output, overwrite=args.overwrite) as output:
        report, summary = work(args, settings, selection, output)
        report["timings"] = report.get("timings", {}) | {"total": time.perf_counter() - began}
        output.publish({"command": "register", "settings": settings, **report})
    print(f"{summary}\nwrote {output.location}")
    return 1 if report.get("failed") else 0


def _one_pair(
    args: argparse.Namespace, settings: Settings, selection: Selection, output: OutputFolder
) -> tuple[dict[str, Any], str]:
    from re_dist.engine.resources import limit_cores
    from re_dist.io.storage import Location
    from re_dist.registration.job import Pair, run_pair

    if args.workers is not None or args.address is not None:
        warnings.warn("one pair runs in this process; Ray is for --pairs", stacklevel=1)
    paths = (args.source, args.target, args.init)
    pair = Pair(*(Location.parse(path) for path in paths if path is not None))
    with limit_cores(options.resources(args).threads):
        product = run_pair(pair, settings, selection, Progress("register", quiet=args.quiet).say)
    _store(product, output, "")
    return product.report, _summary(product.report)


def _many_pairs(
    args: argparse.Namespace, settings: Settings, selection: Selection, output: OutputFolder
) -> tuple[dict[str, Any], str]:
    from re_dist.registration.batch import read_pairs, run_pairs

    pairs, entries = read_pairs(args.pairs), list[dict[str, Any]]()
    progress = Progress("register", quiet=args.quiet)
    for name, done in run_pairs(pairs, settings, selection, options.resources(args)):
        if done.value is None:
            warnings.warn(f"{name} failed: {done.error}", stacklevel=1)
            files = {role: {"file": getattr(done.item, role)} for role in ("source", "target")}
            entries.append({"name": name, "error": done.error, **files})
            continue
        _store(done.value, output, f"{name}/")
        report = {key: value for key, value in done.value.report.items() if key != "history"}
        entries.append({"name": name, "error": None, **report})
        progress.say(f"{len(entries)}/{len(pairs)}, {name}: {_summary(report)}")
    failed = sum(entry["error"] is not None for entry in entries)
    doubted = sum(bool(entry.get("warnings")) for entry in entries)
    summary = f"{len(pairs) - failed} of {len(pairs)} pairs registered, {doubted} with warnings"
    return {"pairs": entries, "failed": failed}, summary


def _store(product: Product, output: OutputFolder, folder: str) -> None:
    for name, content in product.files.items():
        output.path(folder + name).write_bytes(content)
    for doubt in product.report["warnings"]:
        warnings.warn(f"{folder[:-1]}: {doubt}" if folder else doubt, stacklevel=1)


def _summary(report: dict[str, Any]) -> str:
    cosine = (report["transform"][:3, :3].trace() - 1) / 2
    text = (
        f"turned by {math.degrees(math.acos(max(-1, min(cosine, 1)))):.2f} degrees; "
        f"rmse {report['rmse']:.4g} over {report['kept']:.0%} of the source; "
        f"overlap {report['overlap']:.0%}"
    )
    if proof := report["certificate"]:
        verdict = "certified" if proof.certified else "not certified"
        text += f"; {verdict}, gap {proof.gap:.3g} for a tolerance of {proof.tolerance:.3g}"
    return text
