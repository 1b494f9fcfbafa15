"""Rows on which shortcuts fail. A seed picks a shape and some of the `TRAITS`."""

from dataclasses import dataclass

import numpy as np

TRAITS = (
    "tight groups",
    "heavy tails",
    "spread lengths",
    "sparse",
    "0/1",
    "mostly copies",
    "rare far clusters",
    "offset",
    "constant columns",
    "sorted",
    "uneven weights",
)
SHARE = 0.22
"""Of the seeds that have each trait."""
FRESH, QUERIES, RARE_QUERIES = 4000, 400, 200


@dataclass(frozen=True)
class HardRows:
    """Queries are new rows. The `rare` ones are from the far clusters, or else the farthest out."""

    seed: int
    traits: tuple[str, ...]
    rows: np.ndarray
    weights: np.ndarray | None
    queries: np.ndarray
    rare: np.ndarray
    k: int
    metric: str

    def __str__(self) -> str:
        shape = "{:,} × {}".format(*self.rows.shape)
        return f"seed {self.seed}: {shape}, {', '.join(self.traits) or 'plain'}"


def hard_rows(seed: int, values: int = 400_000) -> HardRows:
    """About so many `values`, in float32, but 1,500 rows at least."""
    rng = np.random.default_rng([seed, 27])
    traits = tuple(trait for trait in TRAITS if rng.random() < SHARE)
    d = int(_between(rng, 1, 1001))
    n = max(1500, int(values / (d + 12) * _between(rng, 0.25, 1)))
    total = n + FRESH + RARE_QUERIES

    tight = "tight groups" in traits
    groups = int(_between(rng, 2, 400 if tight else 50))
    group = rng.choice(groups, total, p=rng.dirichlet(np.full(groups, _between(rng, 0.5, 20))))
    rank = int(_between(rng, min(d, 4), d + 1))
    mix = rng.normal(size=(rank, d)) * np.arange(1, rank + 1)[:, None] ** -rng.uniform(0, 0.7)
    noise = rng.normal(size=(total, rank)) @ (mix / np.sqrt(np.square(mix).sum(axis=0).mean()))
    noise += 0.1 * rng.normal(size=(total, d))
    if "heavy tails" in traits:
        freedom = rng.uniform(1.5, 4)
        noise /= np.sqrt(rng.chisquare(freedom, (total, rng.choice([1, d]))) / freedom)
    apart = _between(rng, 5, 1000) if tight else rng.uniform(0, 2)
    x = apart * rng.normal(size=(groups, d))[group] + noise
    if "sparse" in traits:
        odds = _between(rng, 3, 30) / max(d, 40) * rng.lognormal(0, 0.7, d)
        x = np.abs(x) * (rng.random(x.shape) < odds)
    if "0/1" in traits:
        x = (x > (0 if "sparse" in traits else np.median(x))).astype(np.float64)
    if "spread lengths" in traits:
        x *= rng.lognormal(0, rng.uniform(0.4, 1.3), (total, 1))
    if "mostly copies" in traits:
        originals = x[: int(_between(rng, 1, 100))] * (rng.random() < 0.7)
        copied = np.flatnonzero(rng.random(total) < rng.uniform(0.55, 0.95))
        group[copied] = rng.integers(len(originals), size=len(copied))
        x[copied] = originals[group[copied]]
    if "rare far clusters" in traits:
        count, spread = int(_between(rng, 1, 21)), x.std() or 1
        some = rng.choice(n, min(count * int(_between(rng, 12, 50)), n // 40), replace=False)
        far = np.concatenate([some, np.arange(total - RARE_QUERIES, total)])
        places, group[far] = rng.normal(size=(count, d)), groups + np.arange(len(far)) % count
        x[far] = places[group[far] - groups] * spread * _between(rng, 10, 3000)
        x[far] += rng.normal(size=(len(far), d)) * spread * _between(rng, 0.3, 3)
    else:
        fresh = x[n : n + FRESH]
        out = np.square(fresh - np.median(fresh, axis=0)).sum(axis=1)
        x[-RARE_QUERIES:] = fresh[np.argsort(-out, kind="stable")[:RARE_QUERIES]]
    if "constant columns" in traits:
        columns = rng.permutation(d)[: int(rng.uniform(0.1, 0.8) * d)]
        x[:, columns] = rng.normal(size=len(columns)) * rng.choice([0, 1, 100])
    if "offset" in traits:
        x += rng.normal(size=d) * _between(rng, 10, 10_000)
    x = x.astype(np.float32)

    rows, weights = x[:n], None
    if "sorted" in traits:
        rows = rows[np.argsort(group[:n] if rng.random() < 0.7 else rows[:, 0], kind="stable")]
    if "uneven weights" in traits:
        weights = rng.lognormal(0, rng.uniform(0, 3), n) * (rng.random(n) > rng.uniform(0, 0.5))
        weights[rng.choice(n, 4)] = _between(rng, 1, 1e6)
    metric = str(rng.choice(["l2", "l2", "l2", "ip", "cosine" if x.any(axis=1).all() else "l2"]))
    k = int(_between(rng, 2, min(n // 20, 500)))
    return HardRows(seed, traits, rows, weights, x[n : n + QUERIES], x[-RARE_QUERIES:], k, metric)


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    """Even in its logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
