"""`re-dist inspect`: what a job would read, and the memory that it would need."""

from __future__ import annotations

import argparse
import json
from typing import TYPE_CHECKING, Any

from re_dist.cli.inputs import add_inputs, open_inputs
from re_dist.cli.options import Commands, Parser, add_command
from re_dist.cli.shown import shown
from re_dist.common.sizes import size_text
from re_dist.errors import Arg, BadSetting

if TYPE_CHECKING:
    from re_dist.io.rows import Rows

_SHOWN_FILES = 8
_SCANNED_VALUES = 1 << 22


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "inspect",
        "describe input files, a model or an index",
        "re-dist inspect vectors.npy -k 256 --workers 2",
        "For vectors, it prints the files, rows, dimension, type and columns that a job would "
        "read, and the memory that each worker of a k-means job would need. For the folder of a "
        "model or an index, it prints its kind, metric, dimension, rows and size.",
    )
    add_inputs(parser, ids=True)
    group = parser.add_argument_group("the job to size")
    group.add_argument("-k", type=int, default=1024, help="the number of centroids (default: 1024)")
    group.add_argument(
        "--workers", type=int, default=1, metavar="N", help="the number of workers (default: 1)"
    )
    group.add_argument(
        "--threads", type=int, default=1, metavar="N", help="the cores for each worker (default: 1)"
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help="read every row and stop at the first invalid one, or with --skip-invalid count them. "
        "For a job's output, compare every byte with its checksum",
    )
    parser.add_argument(
        "--json", action="store_true", help="print JSON, with every file, and memory in bytes"
    )
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.cli.trained import describe_trained
    from re_dist.io.files import FileRows
    from re_dist.quantisers.kmeans.memory import job_memory

    if (trained := describe_trained(args.inputs, as_json=args.json, check=args.check)) is not None:
        print(trained)
        return
    job = {"k": args.k, "workers": args.workers, "threads": args.threads}
    for name, value in job.items():
        if value < 1:
            raise BadSetting(Arg(name) + f" must be at least 1, not {value}")
    rows = open_inputs(args)
    assert isinstance(rows, FileRows)
    facts = rows.describe() | {
        "files": [{"path": str(part.file.location), "rows": part.n} for part in rows.parts],
        "available": list(rows.parts[0].available),
        "invalid": _count_invalid(rows, args) if args.check or args.skip_invalid else None,
        "memory": job
        | {
            "held": job_memory(rows.n, rows.d, rows.dtype.itemsize, **job),
            "streamed": job_memory(rows.n, rows.d, 0, **job),
        },
    }
    print(json.dumps(facts, indent=2) if args.json else _as_text(facts))


def _count_invalid(rows: Rows, args: argparse.Namespace) -> int:
    count, step = 0, _SCANNED_VALUES // rows.d
    for start in range(0, rows.n, step):
        stop = min(start + step, rows.n)
        if args.skip_invalid:
            count += len(rows.invalid(start, stop))
        else:
            rows.read(start, stop)
            rows.ids(start, stop)
    return count


def _as_text(facts: dict[str, Any]) -> str:
    from re_dist.io.formats.names import listed

    files, memory = facts["files"], facts["memory"]
    lines = [("files", f"{len(files):,} ({size_text(facts['bytes'])})")]
    lines += [("", f"{file['path']}: {file['rows']:,} rows") for file in files[:_SHOWN_FILES]]
    if len(files) > _SHOWN_FILES:
        lines.append(("", f"and {len(files) - _SHOWN_FILES:,} more; --json lists them all"))
    invalid = facts["invalid"]
    checked = "values not checked; see --check" if invalid is None else f"{invalid:,} invalid"
    lines += [
        ("rows", f"{facts['rows']:,} ({checked})"),
        ("dimension", f"{facts['dimension']:,}"),
        ("type", facts["type"]),
    ]
    if facts["available"]:
        lines.append(("columns", listed(facts["available"])))
    if facts["column"]:
        lines.append(("vectors", listed(facts["column"].split(","))))
    if facts["left_out"]:
        lines.append(("left out", "; ".join(facts["left_out"])))
    lines += [
        ("ids", facts["id_column"] or "row numbers"),
        ("job", f"k = {memory['k']:,}, workers = {memory['workers']:,}"),
        ("memory", f"about {size_text(memory['held'])} a worker to hold its rows"),
        ("", f"at least {size_text(memory['streamed'])} to stream them (--worker-memory)"),
    ]
    return "\n".join(f"{name:<10} {shown(text)}" for name, text in lines)
