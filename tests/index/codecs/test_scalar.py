import faiss
import numpy as np
import pytest

from re_dist import InputError
from tests.index.kit import build, probe_all, recall, vectors

ROWS, QUERIES = vectors(3000), vectors(100, seed=1)


def error(index, rows):
    return np.square(index.sa_decode(index.sa_encode(rows)) - rows).mean()


def test_short_codes_give_up_the_tails_for_finer_levels(tmp_path):
    rows = np.random.default_rng(0).normal(size=(5000, 8)).astype("f")
    theirs = faiss.index_factory(8, "SQ4")
    theirs.train(rows)
    assert error(build(rows, tmp_path, "SQ4"), rows) < 0.8 * error(theirs, rows)


def test_half_floats_refuse_a_value_that_they_cannot_hold(tmp_path):
    with pytest.raises(InputError, match="65,504"):
        build(1e5 * ROWS, tmp_path, "SQfp16")


@pytest.mark.parametrize("code", ["SQ6", "SQ8", "SQfp16"])
def test_refining_finds_what_short_codes_miss(code, tmp_path):
    def found(factory):
        index = probe_all(build(ROWS + 500, tmp_path / factory, factory))
        return recall(index.search(QUERIES + 500, 10)[1], QUERIES, ROWS)

    assert found(f"IVF8,PQ2,Refine({code})") > found("IVF8,PQ2") + 0.25
