"""Short builds, and what a folder holds."""

import json
import re
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from harness import plain_faiss
from harness.simulation.dictionary import MOST_ROWS, ORIGIN, rows_found
from re_dist import build_index, open_index
from tests.index.kit import vectors

PAGE = Path(__file__).parents[2] / "docs/tasks/update-an-index.md"
ROWS = vectors(400)
QUICK = {"factory": "IVF4,Flat", "preset": "fast", "steps": 0}


def build(rows=ROWS, folder="index", **options):
    return build_index(rows, folder, **QUICK | options)


def add(rows, folder="index", **options):
    return build_index(rows, folder, add_to=folder, **options)


def keys(start, stop):
    return [f"key-{number}" for number in range(start, stop)]


def holds(ids, rows, folder="index"):
    """Whether each of these rows is stored under its id."""
    scores, found = open_index(folder).search(rows, 1, nprobe=4)
    return found[:, 0].tolist() == list(ids) and scores.max() < 1e-2


def files(folder="index"):
    """The bytes of the result's files."""
    names = ["report.json", *json.loads(Path(folder, "report.json").read_bytes())["files"]]
    return {name: Path(folder, name).read_bytes() for name in names}


def read_by_the_manual(folder):
    """With the `load` that the page prints."""
    recipe = re.search(r"```python\n([^`]*def load\(folder\):\n(?: .*\n)+)", PAGE.read_text())[1]
    exec(recipe, names := {"pq": pq})
    index, ids = names["load"](folder)
    return rows_found(*plain_faiss.search([index], ids.to_pylist(), ORIGIN, MOST_ROWS))


def zero(file, at, count):
    """In place, as a failing disk would. False if those bytes were zero already."""
    with open(file, "r+b") as stream:
        stream.seek(at)
        old = stream.read(count)
        stream.seek(at)
        stream.write(bytes(len(old)))
    return bool(np.frombuffer(old, "u1").any())
