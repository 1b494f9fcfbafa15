import faiss
import numpy as np
import pytest

from re_dist import build_index
from re_dist.index.factory import Factory
from tests.index.kit import build, index_bytes, probe_all, read, recall, vectors

ROWS, QUERIES = vectors(1111, 40), vectors(100, 40, seed=1)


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
    np.testing.assert_allclose(scores, filled.search(QUERIES, 10)[0], rtol=1e-3, atol=1e-3)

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
