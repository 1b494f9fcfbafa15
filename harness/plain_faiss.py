"""The manual's recipe for a server that has FAISS and no re-dist, for any layout and storage."""

import json
from pathlib import Path

import faiss
import numpy as np
import pyarrow.parquet as pq

ATTEMPTS = 20


def on_disk(folder):
    """A `fetch`: it gives the local path of a path in the folder, or raises FileNotFoundError."""

    def fetch(path):
        Path(folder, path).stat()
        return Path(folder, path)

    return fetch


def downloading(download, folder, copies):
    """A `fetch` from a store, by way of the local folder `copies`."""

    def fetch(path):
        data, copy = download(f"{folder}/{path}"), Path(copies, path)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.unlink(missing_ok=True)  # an earlier attempt may still map it
        copy.write_bytes(data)
        return copy

    return fetch


def open_version(fetch):
    """The shards and the string ids, if any, of one version."""
    for _ in range(ATTEMPTS):
        listing = _listing(fetch)
        try:
            opened = _open(fetch, _paths(listing))
        except (OSError, RuntimeError, ValueError):
            if _listing(fetch) == listing:
                raise
        else:
            if _listing(fetch) == listing:
                return opened
    raise TimeoutError("the folder keeps changing")


def search(shards, names, queries, k):
    """The scores and ids of each shard's k nearest rows in all its lists, side by side."""
    for shard in shards:
        if (lists := faiss.try_extract_index_ivf(shard)) is not None:
            lists.nprobe = lists.nlist
    scores, ids = map(np.hstack, zip(*(shard.search(queries, k) for shard in shards), strict=True))
    return scores, ids if names is None else np.array([*names, None], object)[ids]


def _listing(fetch):
    """A folder of release 0.2 has no manifest, and only its report lists its files."""
    try:
        return json.loads(fetch("_manifest.json").read_bytes())
    except FileNotFoundError:
        return json.loads(fetch("report.json").read_bytes())


def _paths(listing):
    files = listing["files"]
    return {name: files[name]["path"] if isinstance(files, dict) else name for name in files}


def _open(fetch, paths):
    shards = []
    for name in sorted(name for name in paths if name.endswith(".faiss")):
        if lists := paths.get(name.replace(".faiss", ".ivfdata")):
            fetch(lists)
        flags = faiss.IO_FLAG_ONDISK_SAME_DIR | faiss.IO_FLAG_READ_ONLY if lists else 0
        shards.append(faiss.read_index(str(fetch(paths[name])), flags))
    if "ids.parquet" not in paths:
        return shards, None
    with pq.ParquetFile(fetch(paths["ids.parquet"])) as file:
        return shards, file.read(["id"], use_threads=False)["id"].to_pylist()
