"""Lance's IVF_PQ with our lists and codebooks, beside its own training on the same rows."""

import tempfile
import time
import warnings
from pathlib import Path

import lance
import numpy as np
import pyarrow as pa

import re_dist
from benchmarks.support.search_sets import SearchSet, load
from benchmarks.support.vectors import arguments, print_table

BOOKS = {"SIFT": 16, "embeddings": 32, "gpt2": 48, "SIFT, a million": 16}
QUERIES = 1000


def ours(rows: SearchSet, books: int, preset: str, folder: Path) -> dict:
    shared = {"metric": rows.metric, "preset": preset, "random_state": 0}
    if rows.metric == "ip":
        re_dist.KMeans(rows.lists, balance=True, **shared).fit(rows.rows).save(folder / "lists")
        re_dist.OPQ(books, rotate=False, **shared).fit(rows.rows).save(folder / "books")
        return re_dist.lance_arguments(folder / "lists", codebooks=folder / "books")
    factory = f"IVF{rows.lists},PQ{books}"
    options = {"factory": factory, "train_only": True, "nearest_codes": True}
    re_dist.build_index(rows.rows, folder / "index", **options, **shared)
    return re_dist.lance_arguments(folder / "index")


def measure(rows: SearchSet, books: int, preset: str | None, folder: Path) -> list[str]:
    column = pa.FixedSizeListArray.from_arrays(rows.rows.reshape(-1), rows.rows.shape[1])
    dataset = lance.write_dataset(pa.table({"vector": column}), folder / "table")
    began = time.perf_counter()
    given = {
        "index_type": "IVF_PQ",
        "metric": rows.metric.replace("ip", "dot"),
        "num_partitions": rows.lists,
        "num_sub_vectors": books,
    }
    given = ours(rows, books, preset, folder) if preset else given
    trained = time.perf_counter()
    dataset = dataset.create_index("vector", **given)
    times = trained - began, time.perf_counter() - trained, time.perf_counter() - began
    nprobe = round(rows.lists**0.5)
    recalls = (f"{recall(dataset, rows, nprobe, more):.3f}" for more in (None, 10))
    return [*(f"{each:.1f}" for each in times), f"{scanned(dataset, rows, nprobe):,.0f}", *recalls]


def recall(dataset, rows: SearchSet, nprobe: int, refine: int | None) -> float:
    """10@10. In a table of one fragment, a row's id is its number."""
    hits = 0
    for query, truth in zip(rows.queries[:QUERIES], rows.truth, strict=False):
        asked = {"column": "vector", "q": query, "k": 10, "nprobes": nprobe}
        found = dataset.to_table(
            ["_distance"], nearest=asked | {"refine_factor": refine}, with_row_id=True
        )
        hits += np.isin(truth, found["_rowid"]).sum()
    return hits / QUERIES / 10


def scanned(dataset, rows: SearchSet, nprobe: int) -> float:
    index = dataset.stats.index_stats("vector_idx")["indices"][0]
    centroids, sizes = np.array(index["centroids"]), [each["size"] for each in index["partitions"]]
    costs = (rows.metric != "ip") * np.square(centroids).sum(axis=1) / 2
    probed = np.argsort(costs - rows.queries[:QUERIES] @ centroids.T)[:, :nprobe]
    return np.take(sizes, probed).sum(axis=1).mean()


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--tables", type=Path, help="a folder that holds the gpt2 set")
    parser.add_argument("--sets", nargs="+", choices=BOOKS, default=list(BOOKS))
    trainers = {"lance": "Lance", "fast": "re-dist, fast", "balanced": "re-dist"}
    parser.add_argument("--trainers", nargs="+", choices=trainers, default=list(trainers))
    args, lines = parser.parse_args(), []
    warnings.simplefilter("ignore")
    small = np.random.default_rng(0).random((2000, 16), "f")
    with tempfile.TemporaryDirectory() as folder:  # loads the kernels
        ours(SearchSet(small, small, "l2", 8), 4, "fast", Path(folder))
    for name in args.sets:
        rows = load(name, args)
        for trainer in args.trainers:
            with tempfile.TemporaryDirectory() as folder:
                preset = None if trainer == "lance" else trainer
                figures = measure(rows, BOOKS[name], preset, Path(folder))
            lines.append([f"{name}, {rows.metric}", trainers[trainer], *figures])
    times = ["training, s", "`create_index`, s", "in all, s"]
    print_table(["set", "trained by", *times, "scanned", "10@10", "refined"], lines)
