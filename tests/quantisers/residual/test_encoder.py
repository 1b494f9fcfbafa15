"""The compiled search, against FAISS's beam and against brute force."""

import itertools

import numpy as np
import pytest

from re_dist.quantisers.residual.encoder import Effort, Encoder, by_faiss, shares_of


def problem(splits, count, size, length, n=200):
    rng = np.random.default_rng(size)
    books = rng.normal(size=(splits, count, size, length)) * 0.7 ** np.arange(count)[:, None, None]
    return rng.normal(size=(n, splits * length)).astype("f"), books.astype("f")


def prefix_errors(points, books, codes):
    """(n, B), for one part."""
    fits = books[np.arange(len(books)), codes].astype(float).cumsum(axis=-2)
    return np.square(points[..., None, :] - fits).sum(axis=-1)


@pytest.mark.parametrize("width", [1, 5, 32])
@pytest.mark.parametrize("shape", [(1, 5, 256, 24), (3, 4, 16, 7), (2, 1, 32, 3), (1, 3, 64, 40)])
def test_the_beam_finds_faisss_codes(shape, width):
    points, books = problem(*shape)
    found = Encoder(books, np.ones(shape[1]))(points, Effort(width, 0))
    assert (found == by_faiss(points, books, width)).all(axis=-1).mean() >= 0.99  # but for ties


@pytest.mark.parametrize("weights", [None, np.array([0.2, 0.3, 0.5])], ids=["whole", "ordered"])
def test_a_wide_beam_finds_the_best_of_all_codes(weights):
    points, books = problem(1, 3, 16, 6, n=30)
    everything = np.array(list(itertools.product(range(16), repeat=3)))
    costs = prefix_errors(points[:, None], books[0], everything) @ (
        [0, 0, 1] if weights is None else weights
    )
    found = Encoder(books, shares_of(weights, 3))(points, Effort(256, 1), count=4)
    np.testing.assert_array_equal(found[0], everything[np.argsort(costs)[:, :4]])


def test_revisiting_leaves_no_word_to_better_and_a_good_last_code_is_kept():
    points, books = problem(1, 4, 64, 10)
    encoder = Encoder(books, np.ones(4))

    def error(codes):
        return prefix_errors(points, books[0], codes)[:, -1]

    greedy, revisited, wide = (
        encoder(points, Effort(*e))[0, :, 0] for e in [(1, 0), (1, 1), (64, 1)]
    )
    assert error(revisited).mean() < error(greedy).mean()
    for m, word in itertools.product(range(4), range(64)):
        assert (error(np.where(np.arange(4) == m, word, revisited)) > error(revisited) - 1e-4).all()
    resumed = encoder(points, Effort(1, 1), last=wide[:, None])[0, :, 0]
    assert (error(resumed) < np.minimum(error(wide), error(revisited)) + 1e-4).all()


def test_ties_and_overflow_still_give_codes():
    points, books = problem(1, 3, 16, 4)
    points[0] = 3e38
    for some in (books, np.zeros_like(books)):
        assert Encoder(some, np.ones(3))(points, Effort(32, 4), count=32).max() < 16
