"""Object stores: a large upload's memory, and what samples cost in requests and quality."""

import os
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import faiss
import numpy as np

from benchmarks.support.minio import minio
from benchmarks.support.vectors import arguments, kmeans_error, print_table, read
from harness.store_proxy import StoreProxy
from re_dist.engine.job import Job
from re_dist.engine.machine import usable_memory
from re_dist.engine.pool import LocalPool
from re_dist.io.inputs import open_rows
from re_dist.io.storage import Location
from re_dist.io.subset import sample_of

D = 128
LATENCY = 0.03
PUBLISH = """
import os, sys
from re_dist.io.output import OutputFolder
with OutputFolder(sys.argv[1]) as folder:
    os.link(sys.argv[2], folder.path("rows.u8bin"))
    folder.publish({})
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


def blank_rows(file, n):
    """Rows of zeros, which take no room on the disk."""
    file.write_bytes(struct.pack("<II", n, D))
    os.truncate(file, 8 + n * D)
    return file


def upload(server, proxy, work, size):
    """Publish one file from a process of its own, as `index` does. Gives its URI."""
    out, file = f"{server.bucket()}/out", blank_rows(work / "large.u8bin", size // D)
    command = [sys.executable, "-c", PUBLISH, server.url(out, proxy.endpoint), file]
    proxy.reset()
    began = time.perf_counter()
    peak = 1024 * int(subprocess.check_output(command, env=os.environ | {"TMPDIR": str(work)}))
    cells = [f"{size / 1e9:g} GB", f"{peak / 1e6:.0f} MB", len(proxy.requests)]
    cells += [f"{proxy.bytes_written / 1e9:.2f} GB", len(server.unfinished_uploads())]
    header = ["file", "peak memory", "requests", "sent", "uploads left open", "time"]
    print_table(header, [[*cells, f"{time.perf_counter() - began:.0f} s"]])
    return f"{out}/rows.u8bin"


def sampled(rows, n, seed):
    """As a job draws it, after its check of the rows' order."""
    return Job(LocalPool(usable_memory())).sample(rows, n, seed)


def reading(server, proxy, work, large):
    """Every request from opening the file to holding the sample, with latency."""
    small = f"{server.bucket()}/small.u8bin"
    file = blank_rows(work / "small.u8bin", 1_500_000)
    Location.parse(file).copy_to(Location.parse(server.url(small)))

    def line(uri, n):
        proxy.reset()
        began = time.perf_counter()
        rows = open_rows(server.url(uri, proxy.endpoint))
        rows.fingerprint()
        sampled(rows, n, 0).read(0, n)
        cost = [f"{len(proxy.requests):,}", f"{proxy.bytes_read / 1e6:,.1f} MB"]
        return f"{n:,}", f"{rows.n:,}", *cost, f"{time.perf_counter() - began:.1f} s"

    proxy.latency = LATENCY
    cases = [(small, 1000), (large, 1000), (large, 65_536), (large, 262_144)]
    print_table(["sample", "of rows", "requests", "read", "time"], (line(*c) for c in cases))


def quality(sift1m):
    """k-means on each kind of sample, judged on other rows."""
    faiss.omp_set_num_threads(1)
    x, rng = read(sift1m / "sift_base.fvecs"), np.random.default_rng(0)
    test = read(sift1m / "sift_learn.fvecs")[:20_000]

    def centroids(rows, k, seed, steps=10):
        kmeans = faiss.Kmeans(D, k, niter=steps, seed=seed, min_points_per_centroid=1)
        kmeans.train(rows)
        return kmeans.centroids

    def by_cluster(k):
        return np.argsort(faiss.knn(x, centroids(x[: 32 * k], k, 0, 3), 1)[1][:, 0], kind="stable")

    orders = {
        "shuffled": np.arange(len(x)),
        "sorted along the first principal axis": np.argsort(
            x @ np.linalg.eigh(np.cov(test.T))[1][:, -1].astype("f4")
        ),
        "sorted into 64 clusters": by_cluster(64),
        "sorted into 1,024 clusters": by_cluster(1024),
        **{f"each row {c} times running": np.repeat(rng.permutation(len(x)), c) for c in (8, 32)},
    }

    def loss(order, n, k, seeds):
        def error(seed, scattered):
            some = sample_of(rows, n, seed, window=1) if scattered else sampled(rows, n, seed)
            return kmeans_error(test, centroids(some.read(0, n), k, seed))

        rows = open_rows(x[order[: len(x)]])

        ours, scattered = (sum(error(s, kind) for s in range(seeds)) for kind in (False, True))
        return f"{ours / scattered - 1:+.1%}"

    sizes = [(1000, 16, 20), (32_768, 256, 3)]
    header = ["order of the rows", *(f"{n:,} rows, k = {k}" for n, k, _ in sizes)]
    print_table(header, ([name, *(loss(o, *size) for size in sizes)] for name, o in orders.items()))


def main():
    parser = arguments(__doc__)
    parser.add_argument("--work", type=Path, help="a folder with room for twice --size")
    parser.add_argument("--size", type=float, default=4e9, help="bytes to upload; 0 for none")
    args = parser.parse_args()
    if args.size:
        with ExitStack() as stack:
            work = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=args.work)))
            server = stack.enter_context(minio(work))
            proxy = stack.enter_context(StoreProxy(server.endpoint))
            reading(server, proxy, work, upload(server, proxy, work, int(args.size)))
    if args.sift1m:
        quality(args.sift1m)


if __name__ == "__main__":
    main()
