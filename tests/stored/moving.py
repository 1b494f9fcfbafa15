"""Copying stored jobs to another folder, as if they had run there.

The releases know an input by its absolute path, which they also put into digests. So paths are
rewritten, and those digests worked out again by each release's rules. Nothing else changes.
"""

import hashlib
import json
import pickletools
import shutil
from pathlib import Path

import numpy as np

from tests.stored import jobs_2
from tests.stored.inputs import FEW, MANY, QUERIES, ROWS, WRITTEN_IN

STORED = Path(__file__).parent / "version-1"
STORED_2 = STORED.with_name("version-2")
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

    for report in map(report_of, (STORED / "finished").iterdir()):
        if report["command"] == "index":
            identity = {key: report[key] for key in ("settings", "fingerprint")}
            for record in (report["fingerprint"]["added"], identity):
                text = json.dumps(record, sort_keys=True)
                changes[_digest(text)] = _digest(_sorted(_moved(text, changes)))

    for part in ("finished", "unfinished"):
        shutil.copytree(STORED / part, home / part)
    _rewrite(home, changes)


def copy_jobs_2(home, *parts):
    """The same for these folders under version-2/."""
    changes = {jobs_2.WRITTEN_IN: json.dumps(str(home))[1:-1]}
    for text in json.loads((STORED_2 / "digests.json").read_bytes()):
        changes[_digest(text)] = _digest(_moved(text, changes))
    for part in parts:
        shutil.copytree(STORED_2 / part, home / part)
        _rewrite(home / part, changes)


def _rewrite(folder, changes):
    for file in folder.rglob("report.json"):
        file.write_text(_moved(file.read_text(), changes))
    for file in folder.rglob("driver.npz"):
        arrays = arrays_of(file)
        for name in {HEADER, "report"} & arrays.keys():
            text = _moved(arrays[name].tobytes().decode(), changes)
            arrays[name] = np.frombuffer(text.encode(), np.uint8)
        np.savez(file, **arrays)


def _moved(text, changes):
    for old, new in changes.items():
        text = text.replace(old, new)
    return text


def arrays_of(file):
    with np.load(file) as archive:
        return dict(archive)


def moved_pickle(name, home, stored=STORED, written_in=WRITTEN_IN):
    """A pickle's bytes with its paths in `home`, and without frames, which are optional."""
    data = (stored / "pickles" / f"{name}.pickle").read_bytes()
    operations = list(pickletools.genops(data))
    ends = [start for _, _, start in operations[1:]] + [len(data)]
    pieces = []
    for (operation, value, start), end in zip(operations, ends, strict=True):
        if isinstance(value, str) and written_in in value:
            text = value.replace(written_in, str(home)).encode()
            pieces.append(b"X" + len(text).to_bytes(4, "little") + text)  # BINUNICODE
        elif operation.name != "FRAME":
            pieces.append(data[start:end])
    return b"".join(pieces)


def _sorted(text):
    return json.dumps(json.loads(text), sort_keys=True)


def _digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:16]
