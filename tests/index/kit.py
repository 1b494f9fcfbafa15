"""Small data, short builds, and a full search that shares no code with the product."""

import json
from pathlib import Path

import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import re_dist
from re_dist.cli.main import main

QUICK = ("--preset", "fast", "--steps", "2")


def vectors(n, d=16, seed=0):
    """Clumps with correlated axes, from one distribution for every seed."""
    shape, rng = np.random.default_rng(99), np.random.default_rng(seed)
    centres, mix = 2 * shape.normal(size=(12, d)), shape.normal(size=(d, d)) / d**0.5
    return (centres[rng.integers(12, size=n)] + rng.normal(size=(n, d)) @ mix).astype("f4")


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def build(rows, folder, factory, **options):
    re_dist.build_index(rows, folder, factory=factory, **{"preset": "fast", "steps": 2} | options)
    return read(folder)


def read(folder):
    flags = faiss.IO_FLAG_ONDISK_SAME_DIR if report(folder)["on_disk"] else 0
    return faiss.read_index(str(folder / "index.faiss"), flags)


def report(folder):
    return json.loads(Path(folder, "report.json").read_text())


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def comparable(folder):
    """The files that are the same in every run of a job."""
    differing = ("report.json", "_manifest.json")
    return {name: data for name, data in contents(folder).items() if name not in differing}


def unsealed(folder):
    """What a user does who changes its files on purpose."""
    Path(folder, "_manifest.json").unlink(missing_ok=True)
    return Path(folder)


def index_bytes(folder):
    return (folder / "index.faiss").read_bytes()


def run(*words):
    return main(list(map(str, words)))


def saved(path, rows):
    np.save(path, rows)
    return path


def keyed(path, rows, keys):
    column = pa.FixedSizeListArray.from_arrays(rows.reshape(-1), rows.shape[1])
    pq.write_table(pa.table({"key": keys, "vector": column}), path)
    return path


def nearest(queries, rows, metric="l2", k=10):
    queries, rows = queries.astype("f8"), rows.astype("f8")
    if metric == "l2":
        costs = np.square(queries[:, None] - rows).sum(axis=2)
    else:
        costs = -queries @ (unit(rows) if metric == "cosine" else rows).T
    return np.argsort(costs, axis=1, kind="stable")[:, :k]


def probe_all(index):
    if (ivf := faiss.try_extract_index_ivf(index)) is not None:
        ivf.nprobe = ivf.nlist
    return index


def recall(found, queries, rows, metric="l2"):
    """10@10."""
    rows = rows.astype("f8")
    if metric == "cosine":
        rows = unit(rows)
    scores = queries @ rows.T - (metric == "l2") * np.square(rows).sum(axis=1) / 2
    return (np.argpartition(-scores, 10)[:, :10, None] == found[:, None]).any(axis=2).mean()
