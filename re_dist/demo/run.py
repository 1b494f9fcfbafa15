"""The demo: one index built and searched on Ray actors, and the same one built by FAISS."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import faiss
import numpy as np

from re_dist.demo.comparison import Build, probes, searched, seconds_to_fill, table, untrained_faiss
from re_dist.demo.descriptors import sift_descriptors
from re_dist.demo.plot import plot_builds
from re_dist.engine.ray.cluster import connect
from re_dist.engine.resources import Resources
from re_dist.engine.session import Session
from re_dist.index.build.new import build
from re_dist.index.evaluate.job import Evaluation, run_evaluation
from re_dist.index.inputs.sources import Source
from re_dist.index.model.factory import Factory
from re_dist.index.model.queries import TOP
from re_dist.index.settings import IndexSettings
from re_dist.io.plots import prepare_plotting
from re_dist.io.scratch import scratch_folder

QUERIES, CODE_BYTES, MOST_LISTS = 1000, 16, 256


def run_demo(count: int, resources: Resources, plot: Path, say: Callable[[str], None]) -> None:
    say("computing SIFT descriptors of some photographs")
    queries, rows = np.split(sift_descriptors(QUERIES + count).astype(np.float32), [QUERIES])
    truth = faiss.knn(queries, rows, TOP)[1]
    lists = min(MOST_LISTS, len(rows) // 64)
    factory = f"OPQ{CODE_BYTES},IVF{lists},PQ{CODE_BYTES}"
    prepare_plotting()
    ours = _on_ray(rows, queries, truth, factory, resources, say)

    say("building the same index with FAISS, which shows no progress")
    index = untrained_faiss(rows.shape[1], factory)
    builds = [Build("FAISS", seconds_to_fill(index, rows), searched(index, queries, truth)), ours]

    title = f"{len(rows):,} SIFT descriptors, {factory}"
    plot_builds(plot, {title: builds})
    print(f"\n{title}: {CODE_BYTES} bytes a vector\n\n{_aligned(table(builds))}\n")
    print("Recall is the share of a query's ten true neighbours that a search of all lists finds.")
    print(f"Our time includes the start of Ray. The plot is in {plot}")


def _on_ray(
    rows: np.ndarray,
    queries: np.ndarray,
    truth: np.ndarray,
    factory: str,
    resources: Resources,
    say: Callable[[str], None],
) -> Build:
    """Each actor writes one shard of the index, and then searches it."""
    say("starting Ray")
    began, actors = time.perf_counter(), resources.workers
    with scratch_folder() as folder, connect(resources):
        say(f"building {factory} on {actors} Ray actors")
        np.save(folder / "truth.npy", truth)
        settings = IndexSettings(factory=factory, shards=actors)
        build(Session(folder / "index", resources), Source(rows), settings, None, None)
        seconds = time.perf_counter() - began
        say(f"searching it for {len(queries):,} other descriptors")
        asked = Evaluation(
            index=folder / "index",
            queries=Source(queries),
            truth=str(folder / "truth.npy"),
            nprobes=probes(Factory.parse(factory).lists),
        )
        report = run_evaluation(Session(folder / "evaluation", resources), asked)
    return Build("re-dist", seconds, report["results"])


def _aligned(lines: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("    ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
