import itertools
import pickle

import numpy as np
import pyarrow.parquet as pq
import pytest

from re_dist import OPQ, RQ, InputError
from re_dist.cli.progress import Progress
from re_dist.engine import job, worker
from re_dist.quantisers.residual import prefixes
from tests.engine.toys import Steps
from tests.index.kit import report, run, saved, vectors

ROWS = vectors(6000, 12)
EVERY_CODE = np.array(list(itertools.product(range(16), repeat=2)))


def summed(books, codes):
    return books[np.arange(codes.shape[1]), codes].sum(axis=1)


def paper_rq(y, books, steps, mu0):
    """Algorithm 2 around a full search of the codes and a joint least-squares fit."""
    expanded, r, mu = y, np.zeros_like(y), mu0
    for _ in range(steps + 1):
        sums = summed(books, EVERY_CODE)
        codes = EVERY_CODE[np.square(expanded[:, None] - sums).sum(axis=2).argmin(axis=1)]
        marks = np.hstack(np.eye(16)[codes.T])
        gaps = marks.T @ (expanded - summed(books, codes))
        books = books + np.linalg.solve(marks.T @ marks + 0.1 * np.eye(32), gaps).reshape(2, 16, -1)
        p, alpha = mu / (1 + mu), (1 - mu) / mu
        r = p * (y - summed(books, codes)) + (1 - p) * r
        expanded = y + alpha * r
        mu *= mu0 ** (-1 / steps)
    return books


@pytest.mark.parametrize(("pure", "steps"), [(True, 6), (False, 1)])
def test_the_steps_are_the_papers(pure, steps):
    rows, options = ROWS[:800], {"bits": 4, "max_iter": 0, "preset": "best", "random_state": 0}
    start = RQ(2, steps=0, **options).fit(rows).codebooks_
    model = RQ(2, steps=steps, pure=pure, **options).fit(rows)
    expected = paper_rq(rows.astype(float), start.astype(float), steps, 0.5)
    np.testing.assert_allclose(model.codebooks_, expected, atol=1e-3)


@pytest.mark.slow
def test_expansion_ends_below_the_plain_solver_and_below_opq():
    rows, options = vectors(3000, 24), {"bits": 6, "random_state": 0}
    expanded, stored, plain, product = (
        model.fit(rows).error_
        for model in (
            RQ(3, steps=24, **options),
            RQ(3, steps=24, pure=True, **options),
            RQ(3, steps=0, max_iter=27, **options),
            OPQ(3, steps=24, **options),
        )
    )
    assert expanded < 0.96 * plain and expanded < product
    assert expanded == pytest.approx(stored, rel=0.03)


@pytest.mark.parametrize(
    "options",
    [{}, {"splits": 2}, {"splits": 4, "bits": 8}, {"ordered": True}, {"search": "exact"}],
    ids=str,
)
def test_a_row_is_the_sum_of_its_words_and_the_model_is_stored_whole(options, tmp_path):
    rows = ROWS[:2000, :11] + 1000
    model = RQ(4, **{"bits": 5, "steps": 3, "random_state": 0} | options).fit(rows)
    codes = model.encode(rows)
    assert model.codebooks_.shape == (4, 2**model.bits, 11) and codes.dtype == np.uint8
    decoded = summed(model.codebooks_.astype(float), codes)
    np.testing.assert_allclose(model.decode(codes), decoded, atol=1e-3)
    assert model.error_ == pytest.approx(np.square(rows - decoded).sum(axis=1).mean(), rel=1e-3)
    assert model.error_ < 0.1 * rows.var(axis=0).sum()
    model.save(tmp_path)
    for again in (RQ.load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert again.get_params() == model.get_params()
        np.testing.assert_array_equal(again.encode(rows), codes)


@pytest.mark.slow
def test_ordered_prefixes_are_good_codes_and_are_reported(tmp_path, capsys):
    file = saved(tmp_path / "rows.npy", ROWS)
    words = ("-m", 3, "--bits", 4, "--steps", 12, "--ordered", "-o", tmp_path / "model")
    assert run("rq", file, *words) == 0
    assert run("encode", tmp_path / "model", file, "-o", tmp_path / "codes") == 0
    codes = np.array(pq.read_table(tmp_path / "codes/part-000000.parquet")["code"].to_pylist())
    model, told = RQ.load(tmp_path / "model"), report(tmp_path / "model")["prefixes"]
    errors = [np.square(ROWS - model.decode(codes[:, :m])).sum(axis=1).mean() for m in (1, 2, 3)]
    np.testing.assert_allclose(told["errors"], errors, rtol=1e-4)
    for m in (1, 2):
        assert errors[m - 1] < 1.05 * RQ(m, bits=4, steps=12, random_state=0).fit(ROWS).error_
    counts = np.unique(codes, axis=0, return_counts=True)[1]
    assert told["words_in_use"] == [len(set(column)) for column in codes.T]
    assert (told["distinct_codes"], told["rows_sharing_a_code"]) == (
        len(counts),
        counts[counts > 1].sum(),
    )
    assert f"{counts[counts > 1].sum():,} rows share their code" in capsys.readouterr().out


def test_shared_codes_are_estimated_among_many_rows(monkeypatch):
    def sharing():
        model = RQ(3, bits=5, steps=1, ordered=True, random_state=0).fit(ROWS)
        return model.report_["prefixes"]

    exact = sharing()["rows_sharing_a_code"]
    monkeypatch.setattr(prefixes, "MOST_COUNTED", 2000)
    estimate = sharing()
    assert estimate["estimated"]
    assert estimate["rows_sharing_a_code"] == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("distinct", [1, 5])
def test_fewer_distinct_rows_than_words_fit_exactly(distinct, ordered):
    rows = np.tile(ROWS[:distinct], (300, 1))
    assert RQ(3, bits=4, steps=4, ordered=ordered).fit(rows).error_ < 1e-6


def test_mostly_duplicate_rows_leave_no_word_idle():
    rows = np.vstack([ROWS[:1000], np.tile(ROWS[0], (9000, 1))])
    codes = RQ(2, bits=6, steps=8, random_state=0).fit(rows).encode(rows)
    assert min(len(set(column)) for column in codes.T) >= 62


@pytest.mark.parametrize(
    ("m", "d", "splits"), [(8, 128, 1), (16, 128, 2), (32, 384, 4), (8, 1536, 2), (11, 64, 1)]
)
def test_the_splits_follow_the_dimension_and_the_bytes(m, d, splits):
    assert RQ(m)._quantiser().plan(10**6, d).splits == splits


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (RQ(64, splits=1), "8,192 codewords a part.*use splits=2"),
        (RQ(64, ordered=True), "lower `m` or `bits`"),
        (RQ(4, splits=3), "does not divide"),
        (RQ(4, splits=2, ordered=True), "leave out `splits`"),
        (RQ(16, splits=16), "more than the 12 dimensions"),
        (RQ(2, bits=9), "bits"),
        (RQ(2, sample=100), "256 codewords need as many rows"),
        (RQ(2, init=np.ones((2, 12))), "greedily"),
    ],
)
def test_bad_settings_are_named(model, cause):
    with pytest.raises(InputError, match=cause):
        model.fit(ROWS)


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--pure",)], ids=str)
def test_a_streamed_run_that_is_stopped_resumes_to_the_same_bytes(options, tmp_path, monkeypatch):
    file = saved(tmp_path / "rows.npy", vectors(9000, 12))
    words = ("rq", file, "-m", 4, "--bits", 4, "--splits", 2, "--steps", 5, *options, "-o")
    assert run(*words, tmp_path / "whole") == 0
    monkeypatch.setattr(job, "LEAST_SECONDS", 0)
    monkeypatch.setattr(job, "WORK_PER_CHECKPOINT", 0)
    monkeypatch.setattr(worker.Worker, "_room", lambda *_: 4096 * 48)  # one block at a time
    steps = Steps(until=3)
    monkeypatch.setattr(Progress, "__call__", lambda _, *record: steps(*record))
    assert run(*words, tmp_path / "stopped") == 130
    steps.until = None
    assert run(*words, tmp_path / "stopped", "--resume") == 0
    assert steps[:6] == [0, 1, 2, 3, 3, 4]
    whole, stopped = (np.load(tmp_path / name / "codebooks.npy") for name in ("whole", "stopped"))
    np.testing.assert_array_equal(whole, stopped)
