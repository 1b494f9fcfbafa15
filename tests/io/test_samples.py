"""Samples cover sorted data, favour no row, and stay what they were for a job that resumes."""

import numpy as np
import pytest

from re_dist.engine import checkpoints
from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.job import Job
from re_dist.engine.pool import LocalPool
from re_dist.errors import InputError
from re_dist.io.inputs import open_rows
from re_dist.io.rows import Rows
from re_dist.io.subset import sample_of, weighted_sample, without
from re_dist.io.views import MappedRows, UnitRows
from tests.index.kit import run, saved, vectors


class Counting(Rows):
    """Row i holds i."""

    d, dtype = 1, np.dtype(np.float64)

    def __init__(self, n):
        self.n = n

    def scan(self, start, stop):
        return np.arange(start, stop, dtype=np.float64)[:, None], {}

    locate, fingerprint = str, dict


def numbers(total, n, seed=0, **options):
    return sample_of(Counting(total), n, seed, **options).read(0, n).ravel().astype(np.int64)


@pytest.mark.parametrize(
    ("total", "n"), [(2, 1), (999, 1), (1000, 999), (5000, 81), (1_500_000, 1000), (10**12, 30_001)]
)
def test_a_sample_ascends_and_every_tenth_of_sorted_data_gets_its_share(total, n):
    drawn = numbers(total, n)
    assert drawn[0] >= 0 and drawn[-1] < total and (np.diff(drawn) > 0).all()
    assert np.abs(np.bincount(drawn * 10 // total, minlength=10) - n / 10).max() <= 1 + n / 40


def test_every_row_is_as_likely_as_any_other():
    seeds, total, n = 1000, 8000, 250
    counts = np.bincount(np.concatenate([numbers(total, n, s) for s in range(seeds)]), None, total)
    expected = seeds * n / total
    assert counts.min() > 0 and counts.var() < 1.1 * expected  # as for independent draws


@pytest.mark.slow
def test_a_million_of_a_billion_rows_lie_in_few_windows_that_pass_over_short_clumps():
    drawn = sample_of(Counting(10**9), 10**6, 0)._original(np.arange(10**6))
    gaps = np.diff(drawn)
    assert np.sum(gaps > 100) < 8000 and gaps[gaps <= 100].sum() < 9 * 10**6
    assert len(np.unique(drawn // 4)) > 0.95 * len(drawn)


def test_a_sample_of_a_view_of_a_sample_is_the_same_however_it_is_cut():
    x = vectors(40_000, 3)
    x[7] = np.nan  # which no sample below holds, and so none may refuse
    inner = sample_of(without(open_rows(x), [20]), 2000, 1)
    outer = sample_of(UnitRows(MappedRows(inner, np.negative, 3)), 100, 2)
    chosen = x[outer.ids(0, 100).to_numpy()]
    pieces = np.concatenate([outer.read(at, min(at + 7, 100)) for at in range(0, 100, 7)])
    np.testing.assert_array_equal(pieces, outer.read(0, 100))
    np.testing.assert_allclose(pieces, -chosen / np.linalg.norm(chosen, axis=1)[:, None], 1e-6)
    x[bad := outer.ids(50, 51)[0].as_py()] = np.nan
    with pytest.raises(InputError, match=f"row {bad}: holds a NaN"):
        outer.read(0, 100)


def test_a_scattered_sample_has_the_rows_that_the_first_release_drew():
    assert numbers(1_500_000, 1000, 3, window=1)[[0, 1, 500, 999]].tolist() == [
        885,
        2238,
        750884,
        1499540,
    ]


def sampled(rows, n=1000):
    return Job(LocalPool(10**9)).sample(open_rows(rows), n, 0).ids(0, n).to_numpy()


@pytest.mark.parametrize("length", [300, 3000, 40_000])
def test_windows_are_kept_for_shuffled_rows_and_given_up_for_groups_in_order(length):
    rng = np.random.default_rng(0)
    rows = (
        rng.normal(size=(120_000, 8))
        + np.repeat(9 * rng.normal(size=(400, 8)), length, 0)[:120_000]
    )
    assert np.sum(np.diff(sampled(rng.permutation(rows))) > 50) < 80
    # Only where a group outlasts many windows does every group get its share from them.
    shares = np.bincount(sampled(rows) // length) * len(rows) / length / 1000
    assert len(shares) == len(rows) // length and shares.min() > 0.39 and shares.max() < 1.61


def test_the_check_of_windows_passes_over_invalid_rows():
    rows = vectors(40_000)
    rows[::3] = np.nan
    assert np.sum(np.diff(sampled(rows)) > 50) < 80


def test_a_weighted_sample_has_every_heavy_row_and_stands_for_all_the_weight():
    weights = np.random.default_rng(0).exponential(size=50_000)
    weights[[7, 40_000]], weights[100:9000] = 1e6, 0
    rows = weighted_sample(open_rows(np.arange(50_000.0)[:, None], weights=weights), 2000, 0)
    numbers, shares = rows.read(0, 2000)[:, 0].astype(int), rows.weights(0, 2000)
    assert shares[np.isin(numbers, [7, 40_000])].tolist() == [1e6, 1e6] and weights[numbers].all()
    assert shares.sum() - 2e6 == pytest.approx(weights.sum() - 2e6, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "window"), [(1, 1), (2, 128)])
def test_an_old_job_keeps_its_sample_through_every_resume(version, window, tmp_path, monkeypatch):
    rows = vectors(20_000)
    # Today's job would draw in the other way.
    data = saved(
        tmp_path / "rows.npy",
        rows if version == 1 else rows[np.argsort(rows[:, 0])] * ([99] + [1] * 15),
    )
    words = ("kmeans", data, "-k", 8, "--steps", 8, "--sample", 300, "--resume", "-o")
    save = Checkpoints.save

    def stopped_at(step):
        def save_and_stop(self, stage, snapshot, table=None):
            save(self, stage, snapshot, table)
            if len(snapshot.history) == step:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Checkpoints, "save", save_and_stop)
            return run(*words, tmp_path / "resumed") == 130

    monkeypatch.setattr("re_dist.engine.job.LEAST_SECONDS", 0)
    monkeypatch.setattr("re_dist.engine.job.WORK_PER_CHECKPOINT", 0)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT_VERSION", version)
        patch.setattr(Job, "sample", lambda job, *sample: sample_of(*sample, window))
        assert run(*words, tmp_path / "old") == 0 and stopped_at(2)
    assert stopped_at(4) and run(*words, tmp_path / "resumed") == run(*words, tmp_path / "new") == 0
    old, resumed, new = (np.load(tmp_path / x / "centroids.npy") for x in ("old", "resumed", "new"))
    assert np.array_equal(old, resumed) and not np.array_equal(old, new)
