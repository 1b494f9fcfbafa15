import faiss
import numpy as np
import pytest

from re_dist import build_index
from re_dist.index.model.codecs import rabitq
from re_dist.index.model.codecs.protocol import Block, Codec
from re_dist.index.model.factory import Factory
from re_dist.index.model.versions import require_supported
from tests.index.kit import build, index_bytes, probe_all, read, recall, unit, vectors

ROWS, QUERIES = vectors(1111, 40), vectors(100, 40, seed=1)


@pytest.fixture(autouse=True)
def supported():
    require_supported("RaBitQ")


@pytest.mark.parametrize(
    ("factory", "metric"),
    [
        ("IVF8,RaBitQ", "l2"),
        ("RR,IVF8,RaBitQ4", "ip"),
        ("HR,IVF8,RaBitQ2", "cosine"),
        ("RR,IVF8,RaBitQfs", "l2"),
        ("HR,IVF8,RaBitQfs3", "ip"),
        ("RR48,RaBitQfs", "l2"),
        ("RR,RaBitQ9", "ip"),
        ("RR,IVF8,RaBitQ,Refine(SQ8)", "l2"),
        ("RR,IVF8,RaBitQfs,Refine(SQfp16)", "ip"),
        ("HR,IVF8,RaBitQ,Refine(SQ4)", "l2"),
    ],
)
def test_it_searches_as_faisss_own_does_and_can_be_added_to(factory, metric, tmp_path):
    ours = probe_all(build(ROWS, tmp_path / "whole", factory, metric=metric))
    assert faiss.serialize_index(ours).size == len(index_bytes(tmp_path / "whole"))
    assert Factory.parse(factory).codec.code_size(faiss.extract_index_ivf(ours).d) == (
        faiss.extract_index_ivf(ours).code_size
    )
    scores, found = (ours if metric == "cosine" else faiss.clone_index(ours)).search(QUERIES, 10)

    filled = probe_all(build(ROWS, tmp_path / "grown", factory, metric=metric, train_only=True))
    filled.add(ROWS)
    rows, queries = (unit(x) if metric == "cosine" else x for x in (ROWS, QUERIES))

    def error(scores, found):
        pairs = queries[:, None], rows[found]
        exact = np.square(np.subtract(*pairs)) if metric == "l2" else np.multiply(*pairs)
        return np.abs(scores - exact.sum(axis=2)).mean()

    # With more than a bit, FAISS searches longer for each row's scale, so codes may differ.
    assert error(scores, found) < 1.15 * error(*filled.search(QUERIES, 10))

    for some in np.split(ROWS, [45]):
        build_index(some, tmp_path / "grown", add_to=tmp_path / "grown")
    grown = probe_all(read(tmp_path / "grown")).search(QUERIES, 10)[0]
    np.testing.assert_allclose(scores, grown, rtol=1e-3, atol=1e-3)

    kind = faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT
    theirs = faiss.index_factory(40, "L2norm," * (metric == "cosine") + factory, kind)
    theirs.train(ROWS)
    theirs.add(ROWS)
    expected = recall(probe_all(theirs).search(QUERIES, 10)[1], QUERIES, ROWS, metric)
    assert recall(found, QUERIES, ROWS, metric) > expected - 0.05


@pytest.mark.parametrize("metric", [faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT])
@pytest.mark.parametrize("bits", [2, 4, 7])
def test_our_encoder_serves_this_faiss_and_rounds_nearly_as_well(bits, metric):
    codec, rows = rabitq.RaBitQ(bits), vectors(300, 203)
    rows[0] = rows[1]  # which is the centroid
    quantiser = faiss.IndexFlat(203, metric)
    quantiser.add(rows[:1])
    core = codec.to_faiss(203, metric, quantiser)
    block = Block(rows, np.zeros(300, np.int32), rows[:1], lambda: core)
    assert rabitq._faiss_agrees(codec, metric)

    def error(codes):
        signs = np.unpackbits(codes[:, :26], axis=1, count=203, bitorder="little")
        levels = faiss.unpack_bitstrings(codes[:, 38:-8].copy(), 203, bits - 1)
        scales = codes[:, -4:].copy().view("f") / (-2 if metric == faiss.METRIC_L2 else 1)
        rounded = (signs - 1.0) * 2 ** (bits - 1) + levels + 0.5
        return np.square(scales * rounded - block.targets).sum()

    assert error(codec.encode(block)) < 1.08 * error(Codec.encode(codec, block))
