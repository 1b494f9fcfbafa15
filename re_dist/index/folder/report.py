"""The keys of an index's report.json, which are checked as it is loaded."""

from typing import Any

from re_dist.errors import InputError
from re_dist.io.published import Published
from re_dist.io.report import require_keys

INDEX_VERSION = 3
"""Version 2 may have shards, and rows that were removed. Version 3 has lists or codebooks that an
earlier reader would add to wrongly. An index gets the lowest of the two that describes it.
"""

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


def index_report(found: Published) -> dict[str, Any]:
    folder, report = found.folder, found.report
    require_keys(report, "command", folder)
    if report["command"] != "index":
        raise InputError(f"holds the result of `{report['command']}`, not an index", at=folder)
    require_keys(report, "index_version", folder)
    if report["index_version"] > INDEX_VERSION:
        raise InputError(
            "was written by a later re-dist", "upgrade to use it", at=folder, kind="installation"
        )
    require_keys(report, _KEYS, folder)
    files = [source for source in report["sources"] if source["paths"]]
    require_keys({"sources": files}, _KEYS_OF_FILES, folder)
    return report


def has_duplicates(report: dict[str, Any]) -> bool:
    return bool(report["duplicates"] and report["duplicates"]["ids"])


def repeats_ids(report: dict[str, Any]) -> bool:
    """Whether an id may have several rows. Earlier releases allowed that unasked."""
    return bool(report.get("repeated_ids")) or has_duplicates(report)
