"""What the candidate lists cost: the default search against `search="exact"`, on hard shapes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import re_dist
from benchmarks.support.vectors import arguments, figure, print_table, read


def shapes(data: Path) -> Iterator[tuple[str, np.ndarray, int]]:
    rng = np.random.default_rng(0)
    n = 60_000
    centres = rng.standard_normal((400, 32)) * 20
    sizes = rng.pareto(1.5, len(centres)) + 0.05
    clumps = centres[rng.choice(len(centres), n, p=sizes / sizes.sum())]
    yield "400 clumps of unequal size, d = 32", clumps + rng.standard_normal((n, 32)), 512
    clumps = centres[rng.integers(len(centres), size=n)]
    yield "400 equal clumps, d = 32", clumps + rng.standard_normal((n, 32)), 400
    yield "uniform, d = 2", rng.random((n, 2)), 512
    yield "heavy tails, d = 4", rng.standard_t(3, (n, 4)), 512
    yield "Gaussian, d = 256", rng.standard_normal((n // 2, 256)), 600
    yield "embeddings, d = 384", read(data / "embeddings/learn.npy")[::2], 600
    sift = read(data / "sift/learn.bvecs")[:n]
    yield "SIFT, sorted by its first value", sift[np.argsort(sift[:, 0])], 600
    yield "SIFT, 8 rows a centroid", read(data / "sift/learn.bvecs"), 12_000


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()

    def error(rows: np.ndarray, k: int, search: str) -> float:
        models = (re_dist.KMeans(k, search=search, random_state=s) for s in range(args.seeds))
        return float(np.mean([model.fit(rows.astype(np.float32)).error_ for model in models]))

    def line(name: str, rows: np.ndarray, k: int) -> list[object]:
        exact = error(rows, k, "exact")
        return [name, f"{k:,}", figure(exact), f"{error(rows, k, 'auto') / exact - 1:+.2%}"]

    print_table(["data", "k", "exact", "default"], (line(*shape) for shape in shapes(args.data)))


if __name__ == "__main__":
    main()
