import tracemalloc

import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import cdist

from re_dist import OPQ
from re_dist.core.schedule import algorithm2
from re_dist.core.sharded import Chunk
from re_dist.quantisers.opq import procrustes
from re_dist.quantisers.opq import step as opq
from re_dist.vectors.normalisation import Normalisation


def correlated(n, d, seed=0):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((d, d)))[0]
    return ((rng.standard_normal((n, d)) * 0.8 ** np.arange(d)) @ axes).astype(np.float32)


def naive_codes(rotated, codebooks):
    parts = np.split(rotated.astype(float), len(codebooks), axis=1)
    return np.stack([cdist(*pair).argmin(axis=1) for pair in zip(parts, codebooks, strict=True)], 1)


def words_of(codes, codebooks):
    return np.hstack([book[codes[:, m]] for m, book in enumerate(codebooks)])


def paper_opq(y, codebooks, steps, mu0):
    """Algorithm 2 around rotate, assign, average, Procrustes; r stays in the original space."""
    rotation, expanded, r, mu = np.eye(y.shape[1]), y, np.zeros_like(y), mu0
    for _ in range(steps + 1):
        codes = naive_codes(expanded @ rotation, codebooks)
        parts = np.split(expanded @ rotation, len(codebooks), axis=1)
        codebooks = np.array(
            [[part[codes[:, m] == j].mean(0) for j in range(32)] for m, part in enumerate(parts)]
        )
        rotation = orthogonal_procrustes(expanded, words_of(codes, codebooks))[0]
        p, alpha = mu / (1 + mu), (1 - mu) / mu
        r = p * (y - words_of(codes, codebooks) @ rotation.T) + (1 - p) * r
        expanded = y + alpha * r
        mu *= mu0 ** (-1 / max(steps, 1))
    return rotation, codebooks


@pytest.mark.parametrize("exact_search", [False, True])
@pytest.mark.parametrize(("d", "steps", "stored"), [(12, 4, True), (57, 3, True), (12, 0, False)])
def test_steps_are_the_papers(d, steps, stored, exact_search):
    y = np.random.default_rng(0).uniform(-1, 1, (1200, d)).astype(np.float32)
    codebooks = np.array(np.split(y[:32], 3, axis=1))
    normalisation = Normalisation(np.zeros(d, np.float32), 1.0)
    problem = opq.OPQProblem(
        normalisation, len(y), np.eye(d), 0, stores_residuals=stored, exact_search=exact_search
    )
    now, chunk = opq.Parameters.first(np.eye(d), codebooks), Chunk(0, y)
    for step in algorithm2(max(steps, 1), 0.5)[: steps + 1]:
        now, _ = problem.update(now, step, problem.sweep(now, step)(chunk))
    rotation, expected = paper_opq(y.astype(float), codebooks, steps, 0.5)
    np.testing.assert_allclose(now.rotation, rotation, atol=1e-4)
    np.testing.assert_allclose(now.codebooks, expected, atol=1e-4)


@pytest.mark.parametrize(("d", "m", "bits"), [(16, 4, 8), (10, 4, 4), (21, 1, 5), (6, 6, 6)])
def test_the_model_quantises_x_times_rotation_and_nothing_else(d, m, bits):
    rows = correlated(3000, d) + 3
    model = OPQ(m, bits=bits, steps=5, random_state=0).fit(rows)
    length = -(-d // m)
    assert model.rotation_.shape == (d, m * length)
    assert model.codebooks_.shape == (m, 2**bits, length)
    np.testing.assert_allclose(model.rotation_ @ model.rotation_.T, np.eye(d), atol=1e-5)
    codes = naive_codes(rows.astype(float) @ model.rotation_, model.codebooks_)
    assert (model.encode(rows) == codes).mean() > 0.999
    decoded = words_of(codes, model.codebooks_) @ model.rotation_.T
    np.testing.assert_allclose(model.decode(codes), decoded, atol=1e-4)
    assert model.error_ == pytest.approx(((rows - decoded) ** 2).sum(axis=1).mean(), rel=1e-3)


def data_of_every_kind():
    rng = np.random.default_rng(1)
    return {
        "correlated": correlated(3000, 16),
        "uniform": rng.random((3000, 8)),
        "sparse": rng.exponential(size=(3000, 12)) * (rng.random((3000, 12)) < 0.1),
        "binary": (rng.random((3000, 16)) < 0.3).astype(np.uint8),
        "clumps": 30 * rng.standard_normal((9, 16))[np.arange(3000) % 9] + rng.random((3000, 16)),
    }


@pytest.mark.parametrize("kind", data_of_every_kind())
def test_opq_ends_no_worse_than_pq(kind):
    rows = data_of_every_kind()[kind]
    rotated, plain = (OPQ(4, bits=4, rotate=r, steps=20, random_state=0).fit(rows) for r in (1, 0))
    assert rotated.error_ <= plain.error_
    np.testing.assert_array_equal(plain.rotation_, np.eye(rows.shape[1]))


def test_the_default_start_follows_the_data():
    kinds = data_of_every_kind()
    for kind, start in (("correlated", "parametric"), ("binary", "identity")):
        assert OPQ(4, bits=4, steps=2).fit(kinds[kind]).report_["plan"]["init"] == start


def test_a_given_rotation_is_the_start():
    given = np.linalg.qr(np.random.default_rng(2).standard_normal((8, 8)))[0]
    model = OPQ(2, bits=4, init=given, rotate=False, steps=2).fit(correlated(500, 8))
    np.testing.assert_allclose(model.rotation_, given, atol=1e-6)


@pytest.mark.parametrize("kind", ["correlated", "clumps"])
@pytest.mark.parametrize("cells", [0, procrustes.MOST_CELLS])
def test_the_shortcuts_end_close_to_the_pure_algorithm(kind, cells, monkeypatch):
    rows, settings = data_of_every_kind()[kind], {"init": "parametric", "steps": 40, "bits": 6}
    pure = OPQ(4, pure=True, random_state=0, **settings).fit(rows)
    monkeypatch.setattr(procrustes, "MOST_CELLS", cells)
    assert OPQ(4, random_state=0, **settings).fit(rows).error_ < 1.04 * pure.error_


def test_an_offset_half_floats_and_duplicates_do_no_harm():
    rows = correlated(4000, 16)

    def error(rows):
        return OPQ(4, bits=6, steps=10, random_state=0).fit(rows).error_

    assert error(rows + np.float32(1e4)) == pytest.approx(error(rows), rel=0.04)
    assert error(rows.astype(np.float16)) == pytest.approx(error(rows), rel=0.04)
    repeated = np.vstack([rows[:1000], np.tile(rows[0], (9000, 1))])
    assert 10 * error(repeated) < 1.2 * error(rows[:1000])


@pytest.mark.parametrize("more", [{}, {"mu0": 0.1}], ids=["remembered", "stored"])
@pytest.mark.parametrize("d", [24, 22])
def test_plain_pq_is_the_run_that_multiplies_by_the_identity(d, more):
    rows, settings = correlated(1500, d) + 3, {"bits": 5, "rotate": False, "steps": 4} | more
    plain = OPQ(4, random_state=0, **settings).fit(rows)
    given = OPQ(4, random_state=0, init=np.eye(d, 24), **settings).fit(rows)
    np.testing.assert_array_equal(plain.rotation_, np.eye(d, 24))
    np.testing.assert_array_equal(plain.codebooks_, given.codebooks_)


def test_plain_pq_holds_no_square_matrix_but_the_one_that_it_returns():
    rows = np.random.default_rng(0).standard_normal((32, 8192), np.float32)
    OPQ(4, bits=4, rotate=False, steps=1).fit(rows[:, :64])  # loads the kernels
    tracemalloc.start()
    model = OPQ(64, bits=4, rotate=False, steps=1, max_iter=1, threads=1).fit(rows)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held >= model.rotation_.nbytes
    assert peak < 2 * model.rotation_.nbytes
