"""report.json: strict JSON with a format version."""

import dataclasses
import json
import math
import os
import platform
from collections.abc import Mapping, Sequence
from enum import Enum
from importlib import metadata
from typing import Any

from re_dist import __version__
from re_dist.errors import Arg, InputError
from re_dist.io.migration import migrated
from re_dist.io.storage import Location

REPORT = "report.json"
FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "numba", "faiss-cpu", "pyarrow", "ray")


def encode_report(report: Mapping[str, Any], files: Sequence[str]) -> str:
    """The text of a report that lists `files`. NaN and infinity become null."""
    versions = {"re-dist": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            versions[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            continue
    stamp = {"format_version": FORMAT_VERSION, "files": sorted(files), "versions": versions}
    return json.dumps(_plain({**report, **stamp}), indent=2, allow_nan=False) + "\n"


def parse_report(data: bytes, folder: Location) -> dict[str, Any] | None:
    """A folder's report, or None if it is damaged or some other program's."""
    try:
        report = json.loads(data)
        ours = "re-dist" in report["versions"] and isinstance(report["files"], list)
        version = report["format_version"]
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, RecursionError):
        return None
    if ours and version != FORMAT_VERSION:
        raise InputError(
            f"has format version {version!r}, and this re-dist reads version {FORMAT_VERSION}",
            "upgrade re-dist",
            at=folder / REPORT,
            kind="installation",
        )
    return migrated(report) if ours else None


def require_keys(report: Mapping[str, Any], keys: str, folder: Location) -> None:
    """`keys` are parted by spaces. "a.b" is the key b of a, or of each item of a, unless null."""
    for key in keys.split():
        if not _has(report, key.split(".")):
            raise InputError(
                f"lacks the key {key}",
                "restore it",
                "run its job again with " + Arg("overwrite", True),
                at=folder / REPORT,
                kind="damaged",
            )


def _has(value: Any, path: Sequence[str]) -> bool:
    if not path or value is None:
        return True
    if isinstance(value, list):
        return all(_has(item, path) for item in value)
    return isinstance(value, dict) and path[0] in value and _has(value[path[0]], path[1:])


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return _plain(value.value)
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, str) and value.lower().startswith(("s3://", "s3a://", "gs://", "gcs://")):
        # Commands record URIs as they were typed, and those may carry a key.
        try:
            return str(Location.parse(value))
        except InputError:
            return value.partition("://")[0] + "://"
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Location | os.PathLike):
        return str(value)
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(_plain(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        return _plain(value.tolist())
    if hasattr(value, "itemsize"):  # a dtype
        return str(value)
    raise TypeError(f"a report cannot hold a {type(value).__name__}")
