"""Indexes for queries that are unlike the rows, beside FAISS and ScaNN, on one thread.

    python -m benchmarks.queries --sets DIR [--only scan codes speed safety] [--names shop]

DIR holds NAME_base.npy, NAME_learn.npy and NAME_query.npy for `shop` and `head`: the rows, queries
to train on, and others to score on. `questions` is embedded there on first use. Times are the
processor's, which a busy machine changes less than the clock's.
"""

import functools
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.index import scan
from benchmarks.support.search_sets import SearchSet
from benchmarks.support.sentences import embedded_questions
from benchmarks.support.vectors import arguments, print_table
from re_dist import build_index
from re_dist.index.model.layers import Layers

SETS = {"shop": ("ip", 512, 8), "head": ("ip", 256, 32), "questions": ("cosine", 128, 16)}
"""Each one's metric, lists, and bytes for a code."""
FAST = {"shop": "IVF1024,PQ32x4fsr,RFlat", "head": "IVF256,PQ384x4fsr,RFlat"}
"""Factories by hand for the most queries a second."""
PASSAGES, FEW, GOAL = 12_000, 200, 0.95
PROBES, FACTORS = [round(2 ** (i / 2)) for i in range(2, 21)], (2, 4, 8, 32, 128)


@functools.cache
def load(folder: Path, name: str) -> tuple[SearchSet, np.ndarray]:
    """The set, and its queries to train on, in random order."""
    paths = [folder / f"{name}_{part}.npy" for part in ("base", "query", "learn")]
    if name == "questions" and not paths[0].exists():
        rows, questions = embedded_questions(PASSAGES)
        for path, part in zip(paths, (rows, *np.split(questions, [2000])), strict=True):
            np.save(path, part)
    rows, queries, learn = map(np.load, paths)
    return SearchSet(rows, queries, *SETS[name][:2]), np.random.default_rng(0).permutation(learn)


def clocked(run: Callable[[], Any]) -> tuple[float, Any]:
    began, result = time.process_time(), run()
    return time.process_time() - began, result


def ours(data: SearchSet, factory: str, queries: np.ndarray | None, preset: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        how = {"factory": factory, "metric": data.metric, "preset": preset, "threads": 1}
        build_index(data.rows, folder, queries=queries, **how)
        return faiss.read_index(f"{folder}/index.faiss")


def theirs(data: SearchSet, factory: str) -> Any:
    index = faiss.index_factory(data.rows.shape[1], factory, data.faiss_metric)
    index.train(data.rows)
    index.add(data.rows)
    return index


def recall(data: SearchSet, found: np.ndarray) -> float:
    return float((data.truth[: len(found), :, None] == found[:, None]).any(axis=2).mean())


def builds(data: SearchSet, learn: np.ndarray, factory: str, args) -> Iterator[tuple]:
    """Each builder's name, its seconds and its index. FAISS's OPQ would take minutes."""
    plain = factory.partition(",")[2] + "np" if factory.startswith("OPQ") else factory
    yield "FAISS", *clocked(lambda: theirs(data, plain))
    for count in (0, FEW, len(learn)):
        run = functools.partial(ours, data, factory, learn[:count] if count else None, args.preset)
        yield f"re-dist, {count or 'no'} queries", *clocked(run)


def scans(name: str, data: SearchSet, learn: np.ndarray, args) -> Iterator[tuple]:
    for builder, seconds, index in builds(data, learn, f"IVF{data.lists},Flat", args):
        yield builder, f"{scan(data, Layers(index))[0]:,.0f}", f"{seconds:.1f}"


def codes(name: str, data: SearchSet, learn: np.ndarray, args) -> Iterator[tuple]:
    m = SETS[name][2]
    for builder, seconds, index in builds(data, learn, f"OPQ{m},IVF{data.lists},PQ{m}", args):
        faiss.extract_index_ivf(index).nprobe = data.lists
        yield builder, f"{recall(data, index.search(data.queries, 10)[1]):.3f}", f"{seconds:.1f}"


def quickest(data: SearchSet, search: Callable[[np.ndarray, int, int], np.ndarray], lists: int):
    """The most queries a second that reach the goal, over nprobe and the rows re-ranked."""
    best, queries = (0.0, "never reached"), data.queries[:500]
    for factor in FACTORS:
        if recall(data, search(queries[:100], lists, factor)) < GOAL - 0.01:
            continue
        for nprobe in itertools.takewhile(lambda nprobe: nprobe <= lists, PROBES):
            seconds, found = clocked(functools.partial(search, queries, nprobe, factor))
            if recall(data, found) >= GOAL:
                again = clocked(functools.partial(search, queries, nprobe, factor))[0]
                rate = len(queries) / min(seconds, again)
                best = max(best, (rate, f"nprobe {nprobe}, k_factor {factor}"))
                break
            if len(queries) / seconds < best[0]:
                break
    return f"{best[0]:,.0f}", best[1]


def of_faiss(data: SearchSet, index: Any) -> tuple[str, str]:
    layers = Layers(index)

    def search(queries: np.ndarray, nprobe: int, factor: int) -> np.ndarray:
        layers.core.nprobe, layers.refinement.k_factor = nprobe, factor
        return index.search(queries, 10)[1]

    return quickest(data, search, layers.lists)


def of_scann(data: SearchSet, lists: int, soar: float | None, threshold: float) -> tuple[str, str]:
    import scann

    tree = scann.scann_ops_pybind.builder(data.rows, 10, "dot_product").tree(
        lists, lists, len(data.rows), soar_lambda=soar
    )
    built = tree.score_ah(2, threshold).reorder(100).set_n_training_threads(1).build()

    def search(queries: np.ndarray, nprobe: int, factor: int) -> np.ndarray:
        return built.search_batched(queries, 10, 10 * factor, nprobe)[0]

    return quickest(data, search, lists)


def speed(name: str, data: SearchSet, learn: np.ndarray, args) -> Iterator[tuple]:
    m = data.rows.shape[1] // 2
    factory = FAST.get(name, f"IVF{data.lists},PQ{m // 2}x4fsr,RFlat")
    for own in (f"IVF{data.lists},PQ{m}x4fs,RFlat", f"IVF{data.lists},PQ{m}x4fsr,RFlat"):
        yield f"FAISS, `{own}`", *of_faiss(data, theirs(data, own))
    yield "ScaNN", *of_scann(data, data.lists, None, float("nan"))
    yield "ScaNN, anisotropic and SOAR", *of_scann(data, data.lists, 1.5, 0.2)
    for own, queries in ((f"IVF{data.lists},PQ{m}x4fsr,RFlat", None), (factory, learn)):
        builder = f"re-dist, {'no' if queries is None else len(queries)} queries, `{own}`"
        yield builder, *of_faiss(data, ours(data, own, queries, args.preset))


def safety(name: str, data: SearchSet, learn: np.ndarray, args) -> Iterator[tuple]:
    """Queries that training did not expect, at the stored nprobe and with every list."""
    rng, m = np.random.default_rng(0), SETS[name][2]
    noise = rng.normal(size=(501, learn.shape[1])) * np.linalg.norm(learn.std(axis=0))
    shifted = data.queries[:500] + ((noise[1:] + noise[0]) / (2 * learn.shape[1] ** 0.5)).astype(
        "f"
    )
    by_distance = replace(data, metric="l2", queries=rng.permutation(data.rows)[:500])
    for case, other in (("shifted", replace(data, queries=shifted)), ("rows, l2", by_distance)):
        for queries in (None, learn):
            index = ours(other, f"OPQ{m},IVF{data.lists},PQ{m}", queries, args.preset)
            lists, found = faiss.extract_index_ivf(index), []
            for nprobe in (lists.nprobe, data.lists):
                lists.nprobe = nprobe
                found.append(f"{recall(other, index.search(other.queries, 10)[1]):.3f}")
            yield f"{case}, {'no' if queries is None else len(queries)} queries", *found


TABLES = {
    "scan": (scans, ["index", "rows scanned for a 10@10 of 0.9", "build, s"]),
    "codes": (codes, ["index", "10@10 with every list", "build, s"]),
    "speed": (speed, ["index", f"queries a second at {GOAL}", "settings"]),
    "safety": (safety, ["searched by, and trained on", "10@10", "with every list"]),
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sets", type=Path, required=True)
    parser.add_argument("--names", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--preset", default="balanced")
    args = parser.parse_args()
    faiss.omp_set_num_threads(1)
    with threadpool_limits(1):
        for table, name in itertools.product(args.only, args.names):
            lines, header = TABLES[table]
            print_table(
                [f"{name}: {header[0]}", *header[1:]], lines(name, *load(args.sets, name), args)
            )


if __name__ == "__main__":
    main()
