"""Random adds, replacements, removals and reopenings, beside a plain dictionary of the rows.

Every search asks for all rows, so it shows each id and, by its scores, which vector it has. Exact
vectors must score as in NumPy. Codes must score as they do in an index that only took them once.
"""

import shutil
import warnings
import zlib

import numpy as np
import pytest

import re_dist
from tests.index.kit import report, unit
from tests.stored.inputs import FEW, NEW, QUERIES, names, vectors
from tests.stored.moving import STORED

POOL = np.vstack([FEW, NEW, vectors(60, first=5000)])
EDITS = 6
BUILT = [
    ("IVF5,Flat", "rows", {}),
    ("IVF5,Flat", "strings", {"shards": 3, "memory": 100, "metric": "ip"}),
    ("IVF9_HNSW32,SQ8", "integers", {"memory": 100}),
    ("SQ4", "rows", {}),
    ("SQfp16", "integers", {"shards": 2}),
    ("OPQ2,PQ2", "strings", {"metric": "cosine"}),
    ("PQ4x4fs", "strings", {}),
    ("IVF5,PQ4x4fsr", "integers", {"shards": 2}),
    ("PQ4x4fs,RFlat", "rows", {}),
    ("IVF5,SQ4,Refine(SQ8)", "strings", {"shards": 2}),
    ("IVF5,PQ2x4fs,RFlat", "integers", {}),
    ("RR,IVF5,RaBitQ", "rows", {"shards": 2}),
    ("HR,RaBitQfs2", "strings", {}),
    ("IVF5,RQ2x4_Nqint8", "integers", {}),
    ("PRQ2x2x4fs_Nrq2x4", "rows", {}),
]
RELEASED = ["cosine", "fast-scan", "flat", "on-disk", "sq8", "string-ids"]


class Twin:
    """An index's folder, and `held`: for each id, the number of its vector in the pool."""

    def __init__(self, folder, ids, seed):
        self.folder, self.held = folder, dict(zip(ids, range(len(ids)), strict=True))
        self.kind, self.seen = report(folder)["ids"], len(ids)
        self.ever, self.rng = list(ids), np.random.default_rng(seed)
        self.scores = self._scores_of_the_pool()

    def add(self):
        picks = self._picks()
        ids = self._unused(len(picks))
        given = None if self.kind == "row numbers" else ids
        re_dist.build_index(POOL[picks], self.folder, add_to=self.folder, ids=given)
        self._take(ids, picks)

    def replace(self):
        """Ids that are there, ids that were, and new ones where ids are the user's to choose."""
        ids = self._some(self.ever) + self._unused(2 * (self.kind != "row numbers"))
        picks = self._picks(len(ids))
        made = re_dist.build_index(
            POOL[picks], self.folder, add_to=self.folder, ids=ids, replace=True
        )
        assert made["replaced"] == len(self.held.keys() & ids)
        self._take(ids, picks)

    def remove(self):
        ids = self._some(self.ever, most=len(self.ever) if self.rng.random() < 0.3 else 30)
        absent = [each for each in ids if each not in self.held]
        output = self.folder.with_name(self.folder.name + "+") if self.rng.random() < 0.3 else None
        with warnings.catch_warnings(action="ignore"):
            made = re_dist.remove_from_index(self.folder, ids + ids[:1], output)
        assert made["removed"] == len(ids) - len(absent)
        assert made["missing"] == {"ids": len(absent), "examples": absent[:100]}
        self.folder = output or self.folder
        self.held = {key: pick for key, pick in self.held.items() if key not in ids}

    def check(self, index, held):
        assert len(index) == len(held)
        for found, expected in zip(all_scores(index, len(held) + 2), self.scores, strict=True):
            assert sorted(key for key, _ in found) == sorted(held)
            scores, wanted = (
                [score for _, score in found],
                [expected[held[key]] for key, _ in found],
            )
            np.testing.assert_allclose(scores, wanted, rtol=1e-4, atol=1e-3)
            assert scores == sorted(scores, reverse=index.report["metric"] != "l2")

    def _scores_of_the_pool(self):
        built, queries, pool = report(self.folder), QUERIES[:3].astype("f8"), POOL.astype("f8")
        if built["factory"].endswith("Flat"):
            if built["metric"] == "l2":
                return np.square(queries[:, None] - pool).sum(axis=2)
            return queries @ pool.T if built["metric"] == "ip" else unit(queries) @ unit(pool).T
        ids, once = [self._id(self.seen + i) for i in range(len(POOL))], self.folder.parent / "once"
        given = None if self.kind == "row numbers" else ids
        total = re_dist.build_index(POOL, once, add_to=self.folder, ids=given)["rows"]
        found = map(dict, all_scores(re_dist.open_index(once), total))
        return [[scores[key] for key in ids] for scores in found]

    def _id(self, number):
        if self.kind == "integers":
            return number * 7 - 2**40
        return f"item-{number}" if self.kind == "strings" else number

    def _unused(self, count):
        self.seen += count
        return [self._id(number) for number in range(self.seen - count, self.seen)]

    def _some(self, ids, most=30):
        count = self.rng.integers(1, most + 1)
        return [ids[at] for at in self.rng.choice(len(ids), count, replace=False)]

    def _picks(self, count=None):
        return self.rng.integers(len(POOL), size=count or self.rng.integers(1, 70))

    def _take(self, ids, picks):
        self.held = self.held | dict(zip(ids, picks.tolist(), strict=True))
        self.ever = list(dict.fromkeys(self.ever + ids))


def all_scores(index, k):
    """For each query, the ids that are found and their scores."""
    for scores, ids in zip(*index.search(QUERIES[:3], k, nprobe=1000), strict=True):
        yield [pair for pair in zip(ids.tolist(), scores, strict=True) if np.isfinite(pair[1])]


def edit_at_random(twin):
    edits = [twin.add, twin.replace, twin.remove]
    opened = [(re_dist.open_index(twin.folder), twin.held)]
    for choice in twin.rng.permutation([0, 1, 2, *twin.rng.integers(3, size=EDITS - 3)]):
        edits[choice]()
        opened.append((re_dist.open_index(twin.folder), twin.held))
        twin.check(*opened[-1])
    for index, held in opened:  # each reader still has the index as it was when it opened it
        twin.check(index, held)


@pytest.mark.parametrize(("factory", "kind", "options"), BUILT, ids=lambda value: str(value)[:20])
def test_an_edited_index_holds_what_a_dictionary_does(factory, kind, options, tmp_path):
    numbers = np.arange(len(FEW))
    given = {"rows": None, "integers": (numbers * 7 - 2**40).tolist(), "strings": names(0, 300)}
    ids, folder = given[kind], tmp_path / "index"
    re_dist.build_index(FEW, folder, factory=factory, ids=ids, preset="fast", steps=1, **options)
    edit_at_random(Twin(folder, ids or numbers.tolist(), zlib.crc32(f"{factory}{kind}".encode())))


@pytest.mark.parametrize("name", RELEASED)
def test_so_does_an_index_of_the_first_release(name, tmp_path):
    folder = shutil.copytree(STORED / "finished" / name, tmp_path / "index")
    ids = names(0, 300) if name == "string-ids" else list(range(300))
    edit_at_random(Twin(folder, ids, zlib.crc32(name.encode())))
