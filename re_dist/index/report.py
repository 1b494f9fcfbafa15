"""An index's report.json as it is loaded: its keys are checked, and release 0.1's are migrated."""

import re
from collections.abc import Mapping
from typing import Any

from re_dist.errors import InputError
from re_dist.io.report import require_keys
from re_dist.io.storage import Location

INDEX_VERSION = 2
"""Version 2 may have shards, and rows that were removed."""

_KEYS = """
    factory metric dimension rows rows_added rows_seen ids nprobe on_disk bytes reason candidates
    settings fingerprint timings.total shards.rows duplicates.ids lists.smallest lists.largest
    lists.expected_scan.mean training.input.rows training.input.dimension sources.paths
    sources.digest sources.options.skip_invalid sources.input.rows sources.input.dimension
    drift.at_training.rows drift.at_training.list_error drift.at_training.code_error
    drift.at_training.imbalance
"""
"""Only where they apply, it also has `renumbered`, `repeated_ids` and a source's `servers`."""
_KEYS_OF_FILES = "sources.input.files sources.input.file_count sources.input.column"


class Migrated(dict[str, Any]):
    """A report in today's form. Unfinished jobs know its index by the `stored` one."""

    stored: dict[str, Any]


def as_stored(report: Mapping[str, Any]) -> Mapping[str, Any]:
    return report.stored if isinstance(report, Migrated) else report


def index_report(stored: dict[str, Any], folder: Location) -> dict[str, Any]:
    require_keys(stored, "command", folder)
    if stored["command"] != "index":
        raise InputError(f"{folder}: holds the result of `{stored['command']}`, not an index")
    report = Migrated(stored)
    if str(stored["versions"]["re-dist"]).startswith("0.1."):
        require_keys(stored, "rows lists", folder)
        report |= {"index_version": 1, "rows_added": stored["rows"]}
        report |= dict.fromkeys(("shards", "candidates", "drift"))
        report["lists"] = stored["lists"] and {"expected_scan": None} | stored["lists"]
    require_keys(report, "index_version", folder)
    if report["index_version"] > INDEX_VERSION:
        raise InputError(f"{folder}: was written by a later re-dist; upgrade to use it")
    require_keys(report, _KEYS, folder)
    # Release 0.2 left these two as they were when it edited an index of 0.1.
    report["sources"] = [{"ids": report["ids"]} | source for source in report["sources"]]
    report["drift"] = report["drift"] or {"at_training": _from_training(report)}
    for source in filter(lambda source: source["paths"], report["sources"]):
        require_keys({"sources": source}, _KEYS_OF_FILES, folder)
    report.stored = stored
    return stored if report == stored else report


def has_duplicates(report: dict[str, Any]) -> bool:
    return bool(report["duplicates"] and report["duplicates"]["ids"])


def repeats_ids(report: dict[str, Any]) -> bool:
    """Whether an id may have several rows. Earlier releases allowed that unasked."""
    return bool(report.get("repeated_ids")) or has_duplicates(report)


def _from_training(report: dict[str, Any]) -> dict[str, Any]:
    """The figures of drift that training's own errors give, where they measure the same."""
    training, projected = report["training"], re.match(r"OPQ\d+_(\d+)", report["factory"])
    whole = not projected or int(projected[1]) >= report["dimension"]
    lists = training.get("centroids", {}) if report["metric"] != "ip" else {}
    return {
        "rows": (report["sources"] or [training])[0]["input"]["rows"],
        "list_error": lists.get("error"),
        "code_error": training.get("codebooks", {}).get("error") if whole else None,
        "imbalance": None,
    }
