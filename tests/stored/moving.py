"""Copying version-1/ to another folder, as if its jobs had run there.

Release 0.1.0 knows an input by its absolute path, which it also puts into digests. So paths are
rewritten, and those digests worked out again by that release's rules. Nothing else changes.
"""

import hashlib
import json
import pickletools
import shutil
from pathlib import Path

import numpy as np

from tests.stored.inputs import FEW, MANY, QUERIES, ROWS, WRITTEN_IN

STORED = Path(__file__).parent / "version-1"
HEADER = "__header__"
_LENGTHS = {
    "rows.npy": len(ROWS),
    "few.npy": len(FEW),
    "few.csv": len(FEW),
    "many.npy": len(MANY),
    "queries.npy": len(QUERIES),
}


def report_of(folder):
    return json.loads(Path(folder, "report.json").read_bytes())


def copy_jobs(home):
    """Put finished/ and unfinished/ in `home`, which holds their inputs."""
    changes = {WRITTEN_IN: json.dumps(str(home))[1:-1]}
    for name, n in _LENGTHS.items():
        old, new = (_digest(ascii(f"{folder}/{name} {n}")) for folder in (WRITTEN_IN, home))
        changes[old] = new

    def moved(text):
        for old, new in changes.items():
            text = text.replace(old, new)
        return text

    for report in map(report_of, (STORED / "finished").iterdir()):
        if report["command"] == "index":
            identity = {key: report[key] for key in ("settings", "fingerprint")}
            for record in (report["fingerprint"]["added"], identity):
                text = json.dumps(record, sort_keys=True)
                changes[_digest(text)] = _digest(_sorted(moved(text)))

    for part in ("finished", "unfinished"):
        shutil.copytree(STORED / part, home / part)
    for file in home.rglob("report.json"):
        file.write_text(moved(file.read_text()))
    for file in home.rglob("driver.npz"):
        arrays = arrays_of(file)
        for name in {HEADER, "report"} & arrays.keys():
            arrays[name] = np.frombuffer(moved(arrays[name].tobytes().decode()).encode(), np.uint8)
        np.savez(file, **arrays)


def arrays_of(file):
    with np.load(file) as archive:
        return dict(archive)


def moved_pickle(name, home):
    """A pickle's bytes with its paths in `home`, and without frames, which are optional."""
    data = (STORED / "pickles" / f"{name}.pickle").read_bytes()
    operations = list(pickletools.genops(data))
    ends = [start for _, _, start in operations[1:]] + [len(data)]
    pieces = []
    for (operation, value, start), end in zip(operations, ends, strict=True):
        if isinstance(value, str) and WRITTEN_IN in value:
            text = value.replace(WRITTEN_IN, str(home)).encode()
            pieces.append(b"X" + len(text).to_bytes(4, "little") + text)  # BINUNICODE
        elif operation.name != "FRAME":
            pieces.append(data[start:end])
    return b"".join(pieces)


def _sorted(text):
    return json.dumps(json.loads(text), sort_keys=True)


def _digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:16]
