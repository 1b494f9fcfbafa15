"""`re-dist encode`."""

import argparse
import hashlib
from typing import Any

from re_dist.cli.inputs import add_id_list, add_inputs, source_of
from re_dist.cli.options import Commands, Parser, add_command, add_output, add_resources
from re_dist.cli.training import open_session, summarise
from re_dist.errors import BadSetting


def add_parser(commands: Commands) -> Parser:
    parser = add_command(
        commands,
        "encode",
        "write each row's label or code to Parquet",
        "re-dist kmeans vectors.npy -k 64 -o model && re-dist encode model vectors.npy -o labels",
        "It writes part-000000.parquet and so on, in the order of the rows. Their columns are id, "
        "and label (int32) for k-means or code (a list of one uint8 a codebook) for a quantiser. "
        "DIR also holds report.json, so read DIR/*.parquet.",
    )
    parser.add_argument(
        "model", metavar="MODEL_DIR", help="the folder that `kmeans`, `opq` or `rq` wrote"
    )
    parser.add_argument(
        "--distances",
        action="store_true",
        help="add the column distance: the Euclidean distance, not squared, from the row to its "
        "centroid or decoded code. Where the metric scales rows, it is that of the scaled row",
    )
    add_id_list(add_inputs(parser, ids=True))
    add_output(parser, resumable=True)
    add_resources(parser, sharded=True)
    return parser


def run(args: argparse.Namespace) -> None:
    from re_dist.common.arrays import to_arrays
    from re_dist.engine.job import Job
    from re_dist.engine.session import valid_rows
    from re_dist.io.output import OutputFolder
    from re_dist.io.storage import Location
    from re_dist.quantisers.encoding import encode_rows
    from re_dist.quantisers.stored import read_model

    stored = read_model(args.model)
    source = source_of(args).as_built(stored.report)
    rows = source.open()
    source.require_ids_chosen(rows)
    stored.as_trained(rows)  # refuses another dimension before Ray starts
    if (output := Location.parse(args.output)).is_same(Location.parse(args.model)):
        raise BadSetting("holds the model", "write the codes to another folder", at=output)

    def work(job: Job, folder: OutputFolder) -> dict[str, Any]:
        used = valid_rows(job, rows, stored.metric) if args.skip_invalid else rows
        seen = stored.as_trained(used)
        result = encode_rows(job, folder, seen, stored.model, distances=args.distances)
        return {"input": used.describe(), **result}

    digest = hashlib.sha256(b"".join(part.tobytes() for part in to_arrays(stored.model).values()))
    settings = {
        "model": f"{stored.report['command']}, sha256 {digest.hexdigest()[:16]}",
        "metric": stored.metric,
        "id_column": args.id_column,
        "skip_invalid": args.skip_invalid,
        "distances": args.distances,
    }
    with open_session(args) as session:
        report = session.run("encode", settings, rows.fingerprint(), work, [rows])
    summarise(args, report)
