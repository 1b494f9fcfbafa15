"""The one migration of reports: those of earlier releases gain the keys that were added since."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any


class Migrated(dict[str, Any]):
    """A report in today's form. Unfinished jobs know its index by the `stored` one."""

    stored: dict[str, Any]


def as_stored(report: Mapping[str, Any]) -> Mapping[str, Any]:
    return report.stored if isinstance(report, Migrated) else report


def migrated(stored: dict[str, Any]) -> dict[str, Any]:
    if stored.get("command") == "evaluate":
        return _evaluation(stored)
    if stored.get("command") != "index":
        return stored
    report = Migrated(stored)
    report.stored = stored
    with suppress(KeyError):  # whoever opens the index names the key that is missing
        if str(stored["versions"]["re-dist"]).startswith("0.1."):
            report |= {"index_version": 1, "shards": None, "candidates": None, "drift": None}
            report["rows_added"] = stored["rows"]
            report["lists"] = stored["lists"] and {"expected_scan": None} | stored["lists"]
        # Release 0.2 left these two as they were when it edited an index of 0.1.
        report["sources"] = [{"ids": report["ids"]} | source for source in report["sources"]]
        report["drift"] = report["drift"] or {"at_training": _from_training(report)}
    return stored if report == stored else report


def _evaluation(stored: dict[str, Any]) -> dict[str, Any]:
    """Earlier releases measured 10@10 alone, and chose only an nprobe."""
    unknown = dict.fromkeys(("ef_search", "k_factor", "scanned_p99"))
    points = (unknown | point for point in stored.get("results", ()))
    nprobe, rows = stored.get("chosen_nprobe"), stored.get("queries", {}).get("held_back")
    return {
        "counts_ties": False,
        "k": 10,
        "rests_on": "rows" if rows else "queries",
        "other_settings": [],
        "chosen": next((point for point in points if nprobe and point["nprobe"] == nprobe), None),
    } | stored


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
