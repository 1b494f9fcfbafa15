"""The headline figures: one index and one k-means, by re-dist and by FAISS, on the same rows.

With no --vectors, it computes its own data and keeps it in the output folder: SIFT descriptors of
scikit-image's photographs, and sentence embeddings, whose model it downloads from Hugging Face.
"""

import argparse
import functools
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import faiss
import numpy as np

import re_dist
from benchmarks.support import peers
from benchmarks.support.builders import FAISS, FAISS_BEST, FAISS_QUICK, build, warm_up
from benchmarks.support.search_sets import QUERIES, SearchSet
from benchmarks.support.sentences import embedded_sentences
from benchmarks.support.vectors import as_table, figure, kmeans_error, read, timed
from harness.pages import publish
from re_dist.cli.progress import Progress
from re_dist.demo.comparison import Build, goal, searched, table
from re_dist.demo.descriptors import sift_descriptors
from re_dist.demo.plot import plot_builds
from re_dist.index.model.factory import Factory

ROOT = Path(__file__).resolve().parents[1]
BUILDERS = (FAISS, FAISS_QUICK, FAISS_BEST, "re-dist", "re-dist, fast")
FEWEST_ROWS = 2000
say = Progress("bench").say


def search_set(rows: np.ndarray, queries: np.ndarray | None, metric: str) -> SearchSet:
    """Without `queries`, some random rows are taken out to serve."""
    if len(rows) < FEWEST_ROWS:
        raise re_dist.InputError(f"a comparison needs {FEWEST_ROWS:,} rows, not {len(rows):,}")
    if queries is None:
        shuffled = np.random.default_rng(0).permutation(rows)
        queries, rows = np.split(shuffled, [min(QUERIES, len(rows) // 10)])
    if queries.shape[1] != rows.shape[1]:
        raise re_dist.InputError("the queries and the vectors have different dimensions")
    rows, queries = (np.array(part, np.float32) for part in (rows, queries[:QUERIES]))
    if metric == "cosine":  # FAISS has no such metric, so both sides get unit rows
        faiss.normalize_L2(rows)
        faiss.normalize_L2(queries)
    return SearchSet(rows, queries, metric, 2 ** round(math.log2(len(rows)) / 2))


def usual_factory(rows: SearchSet) -> str:
    """About √n lists, and a byte for each 8 to 16 dimensions."""
    d = rows.rows.shape[1]
    m = 2 ** max(0, min(6, d.bit_length() - 4))
    padded = f"_{d + -d % m}" if d % m else ""
    return f"OPQ{m}{padded},IVF{rows.lists},PQ{m}"


def sets(args: argparse.Namespace) -> Iterator[tuple[str, SearchSet]]:
    def kept(name: str, compute: Callable[[int], np.ndarray], count: int) -> np.ndarray:
        if not (file := args.output / f"{name}.npy").exists():
            say(f"computing {file}")
            np.save(partial := file.with_suffix(".partial.npy"), compute(count + QUERIES))
            partial.rename(file)
        return np.load(file)

    if args.vectors:
        rows = read(args.vectors, column=args.column)
        queries = args.queries and read(args.queries, column=args.column)
        yield "vectors", search_set(rows, queries, args.metric or "l2")
        return
    computed = (
        kept("sentences", embedded_sentences, 50_000),
        kept("sift", sift_descriptors, 180_000),
    )
    yield "text embeddings", search_set(computed[0], None, "cosine")
    yield "SIFT descriptors", search_set(computed[1], None, "l2")
    if args.sift1m:
        rows, queries = (read(args.sift1m / f"sift_{part}.fvecs") for part in ("base", "query"))
        yield "SIFT descriptors", search_set(rows, queries, "l2")


def indexes(rows: SearchSet, factory: str) -> list[Build]:
    builds = []
    for builder in BUILDERS:
        if builder != FAISS_QUICK or factory.startswith("OPQ"):
            say(f"{builder}: {factory}")
            seconds, index = build(rows, factory, builder)
            builds.append(Build(builder, seconds, searched(index, rows.queries, rows.truth)))
    return builds


def clusterings(rows: SearchSet) -> Iterator[list[str]]:
    """The lines of a table. The error is that of the queries, which no trainer sees."""
    k, first = min(1024, len(rows.rows) // 40), None

    def ours(preset: str) -> np.ndarray:
        return re_dist.KMeans(k, preset=preset, random_state=0).fit(rows.rows).cluster_centers_

    yield [f"k-means, k = {k}", "seconds", "held-out error"]
    for name, train in (
        (FAISS, functools.partial(peers.faiss_kmeans, rows.rows, k)),
        ("FAISS, 10 rounds", functools.partial(peers.faiss_kmeans, rows.rows, k, niter=10)),
        ("re-dist", functools.partial(ours, "balanced")),
        ("re-dist, fast", functools.partial(ours, "fast")),
    ):
        say(f"{name}: k-means")
        seconds, centroids = timed(train)
        error = kmeans_error(rows.queries, centroids)
        cells = [f"{seconds:.1f}", figure(error)]
        if first:
            cells[0] += f" ({seconds / first[0]:.2f}×)"
            cells[1] += f" ({error / first[1] - 1:+.1%})"
        first = first or (seconds, error)
        yield [name, *cells]


def summary(compared: dict[str, list[Build]]) -> str:
    """Our default, as a multiple of FAISS's."""
    lines = []
    for title, builds in compared.items():
        theirs, ours = builds[0], next(one for one in builds if one.name == "re-dist")
        scans = [one.scan_for(goal(builds)) or math.inf for one in (ours, theirs)]
        ratios = ours.seconds / theirs.seconds, max(ours.recalls) / max(theirs.recalls)
        lines.append([title, *(f"{ratio:.2f}×" for ratio in (*ratios, scans[0] / scans[1]))])
    heading = ["time to build", "recall for the same bytes", "vectors scanned for the same recall"]
    return as_table(["re-dist against FAISS", *heading], lines)


def run(args: argparse.Namespace) -> None:
    if args.publish and (args.vectors or args.factory):
        raise re_dist.InputError("--publish is for the usual data and factories")
    if not args.vectors and (args.queries or args.column or args.metric):
        raise re_dist.InputError("--queries, --column and --metric describe --vectors")
    if args.factory and not Factory.parse(args.factory).lists:
        raise re_dist.InputError("--factory needs lists, such as IVF256, for scans to be compared")
    args.output.mkdir(parents=True, exist_ok=True)
    warm_up()
    compared, sections = {}, []
    for name, rows in sets(args):
        title, factory = f"{len(rows.rows):,} {name}", args.factory or usual_factory(rows)
        compared[title] = indexes(rows, factory)
        tables = table(compared[title]), list(clusterings(rows))
        tables[0][0][0] = f"`{factory}`"
        sections += [f"### {title}\n", *(as_table(lines[0], lines[1:]) for lines in tables)]
    picture, details = args.output / "headline.png", "\n".join(sections)
    plot_builds(picture, compared)
    (args.output / "headline.md").write_text(text := f"{summary(compared)}\n{details}")
    print(f"\n{text}\nThese tables and their plot are in {args.output}")
    if args.publish:
        publish(ROOT / "README.md", summary(compared))
        publish(ROOT / "docs/benchmarks.md", details)
        shutil.copy(picture, ROOT / "docs/img")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vectors", nargs="+", help="your own files, which must fit in memory")
    parser.add_argument("--queries", help="their queries (default: 2,000 rows that are held out)")
    parser.add_argument("--column", help="the column that holds the vectors")
    parser.add_argument("--metric", choices=("l2", "ip", "cosine"), help="(default: l2)")
    parser.add_argument("--factory", help="a factory with lists (default: OPQ, about √n lists, PQ)")
    parser.add_argument("--sift1m", type=Path, help="also run on this folder of SIFT1M's files")
    parser.add_argument("--output", type=Path, default=Path("results/bench"))
    parser.add_argument("--publish", action="store_true", help="rewrite the manual's figures")
    try:
        run(parser.parse_args())
    except re_dist.InputError as error:
        parser.exit(2, f"bench: error: {error}\n")


if __name__ == "__main__":
    main()
