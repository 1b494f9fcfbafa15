"""What `re-dist inspect` says of a folder that holds a model or an index."""

import json
from collections.abc import Sequence
from typing import Any

from re_dist.cli.shown import shown
from re_dist.common.arrays import to_arrays
from re_dist.common.plurals import counted
from re_dist.common.sizes import size_text
from re_dist.io.manifest import MANIFEST
from re_dist.io.published import find_report, read_published
from re_dist.io.storage import Location

Facts = dict[str, Any]
Lines = list[tuple[str, str]]


def describe_trained(names: Sequence[str], *, as_json: bool, check: bool) -> str | None:
    """None unless `names` is one such folder. With `check`, it may be any command's result."""
    folder = Location.parse(names[0])
    if len(names) > 1 or not folder.is_folder() or (report := find_report(folder)) is None:
        return None
    checked = _checked(folder) if check else {}
    if report.get("command") == "index":
        facts = _index_facts(folder, opens=bool(checked.get("without_checksum")))
        lines = _index_lines(facts)
    elif "history" in report and (model := _model_facts(folder, report)):
        facts, lines = model, _model_lines(model)
    elif check:
        facts = {"kind": report.get("command"), "files": report["files"]}
        lines = [("result of", str(facts["kind"]))]
    else:
        return None
    facts["written_by"] = f"re-dist {report['versions']['re-dist']}"
    lines.append(("written by", facts["written_by"]))
    if check:
        facts["checked"], bare = checked, checked["without_checksum"]
        said = f"every byte of {counted(checked['files'], 'file')}"
        lines.append(("checked", f"only in part, as {MANIFEST} is absent" if bare else said))
    if as_json:
        return json.dumps(facts, indent=2)
    return "\n".join(f"{name:<10} {shown(text)}" for name, text in lines)


def _checked(folder: Location) -> Facts:
    """An index's evaluation is a result of its own, in a folder within."""
    files = bare = 0
    for each in (folder, folder / "evaluation"):
        if each == folder or find_report(each):
            count, known = read_published(each, lambda v: (len(v.manifest.files), v.check()))
            files, bare = files + count, bare + count - known
    return {"files": files, "without_checksum": bare}


def _index_facts(folder: Location, *, opens: bool) -> Facts:
    """Where files have no checksums, only a check that `opens` them shows their damage."""
    from re_dist.index.folder.stored import read_index_report
    from re_dist.index.search.searcher import SCORES, Searcher

    report = read_index_report(folder)
    if opens and (names := Searcher.open(folder).names):
        names.check()
    keys = ("factory", "metric", "rows", "dimension", "ids", "nprobe", "lists", "on_disk")
    return {
        "kind": "index",
        **{key: report[key] for key in keys},
        "score": SCORES[report["metric"]][0],
        "shards": len(report["shards"] or ()) or None,
        "bytes": sum(report["bytes"].values()),
        "duplicate_ids": (report["duplicates"] or {}).get("ids", 0),
        "files": report["files"],
    }


def _index_lines(facts: Facts) -> Lines:
    from re_dist.index.search.searcher import SCORES

    repeated = f"; {facts['duplicate_ids']:,} occur more than once" * bool(facts["duplicate_ids"])
    lines = [
        ("index", facts["factory"]),
        ("rows", f"{facts['rows']:,}" if facts["rows"] else "none; it is trained and empty"),
        ("dimension", f"{facts['dimension']:,}"),
        ("metric", f"{facts['metric']}; scores are {SCORES[facts['metric']][1]}"),
        ("ids", facts["ids"] + repeated),
    ]
    if lists := facts["lists"]:
        sizes = f"{lists['smallest']:,} to {lists['largest']:,} rows each"
        scan = lists["expected_scan"]
        work = f"; a query scans about {scan['mean']:,.0f} rows" if scan else ""
        lines.append(("lists", sizes + ", kept on disk" * facts["on_disk"]))
        lines.append(("nprobe", f"{facts['nprobe']:,}{work}"))
    shards = f" in {facts['shards']:,} shards" if facts["shards"] else ""
    return [*lines, ("size", size_text(facts["bytes"]) + shards)]


def _model_facts(folder: Location, report: Facts) -> Facts | None:
    from re_dist.quantisers.protocol import quantiser_for
    from re_dist.quantisers.stored import read_model

    if quantiser_for(report.get("command")) is None:
        return None
    stored = read_model(folder)
    codebooks, codewords = stored.model.code_shape
    return {
        "kind": report["command"],
        "metric": stored.metric,
        "dimension": stored.model.d,
        "books": codebooks,
        "words": codewords,
        "arrays": {
            f"{name}.npy": {"shape": list(array.shape), "type": array.dtype.name}
            for name, array in to_arrays(stored.model).items()
        },
        "rows_used": report["rows_used"],
        "error": report["error"],
        "labelled_rows": (report.get("labels") or {}).get("rows_used"),
        "files": report["files"],
    }


def _model_lines(facts: Facts) -> Lines:
    shape = f"{facts['books']} codebooks of {facts['words']:,} codewords"
    shape = f"{facts['words']:,} centroids" if "centroids.npy" in facts["arrays"] else shape
    lines = [
        ("model", f"{facts['kind']}, {shape}"),
        ("dimension", f"{facts['dimension']:,}"),
        ("metric", facts["metric"]),
        ("trained on", f"{facts['rows_used']:,} rows"),
        ("error", f"{facts['error']:.6g} (mean squared)"),
    ]
    for number, (name, array) in enumerate(facts["arrays"].items()):
        text = f"{name}: {' × '.join(map(str, array['shape']))} {array['type']}"
        lines.append(("" if number else "arrays", text))
    if facts["labelled_rows"]:
        lines.append(("labels", f"{facts['labelled_rows']:,} rows, in part-*.parquet"))
    return lines
