import faiss
import numpy as np
import pytest

from re_dist import InputError, build_index
from re_dist.index.model.factory import Factory
from re_dist.index.model.layers import Layers
from tests.index.kit import build, index_bytes, probe_all, read, recall, report, unit, vectors

ROWS, QUERIES = vectors(1111), vectors(100, seed=1)


@pytest.mark.parametrize(
    ("factory", "metric"),
    [
        ("RQ4x5", "l2"),
        ("RQ4x5_Nfloat", "l2"),
        ("RQ4x4", "cosine"),
        ("IVF8,RQ3x6_Nqint8", "l2"),
        ("IVF8,RQ3x6_Nqint8", "ip"),
        ("IVF8,RQ4x4_Ncqint8", "l2"),
        ("IVF8,RQ2x8", "cosine"),
        ("PRQ2x3x4_Nqint8", "l2"),
        ("OPQ3_18,IVF8,PRQ3x2x5_Nfloat", "l2"),
        ("OPQ2_12,IVF8,PRQ2x3x4", "ip"),
        ("RQ5x4fs_Nrq2x4", "l2"),
        ("PRQ2x3x4fs", "ip"),
        ("IVF8,RQ5x4fs", "cosine"),
        ("IVF8,RQ4x4fsr_Nlsq2x4", "l2"),
        ("OPQ2,IVF8,PRQ2x2x4fsr_Nrq2x4", "l2"),
    ],
)
def test_faiss_opens_searches_and_adds_to_it(factory, metric, tmp_path):
    ours = probe_all(build(ROWS, tmp_path / "whole", factory, metric=metric))
    assert str(Factory.parse(factory)) == factory
    assert Factory.parse(factory).code_size(16) == Layers(ours).core.code_size
    scores, found = (ours if metric == "cosine" else faiss.clone_index(ours)).search(QUERIES, 10)
    rows, queries = (unit(x) if metric == "cosine" else x for x in (ROWS, QUERIES))
    pairs = queries[:, None], rows[found]
    exact = (np.square(np.subtract(*pairs)) if metric == "l2" else np.multiply(*pairs)).sum(axis=2)
    assert recall(found, QUERIES, ROWS, metric) > 0.4

    filled = probe_all(build(ROWS, tmp_path / "grown", factory, metric=metric, train_only=True))
    filled.add(ROWS)  # its beam does not revisit codewords, so a few codes differ
    theirs = filled.search(QUERIES, 10)
    assert (found[:, :, None] == theirs[1][:, None]).any(axis=2).mean() > 0.9
    assert np.median(np.abs(scores - theirs[0])) < 0.1 * np.median(np.abs(scores - exact))

    for some in np.split(ROWS, [45]):
        build_index(some, tmp_path / "grown", add_to=tmp_path / "grown")
    assert index_bytes(tmp_path / "grown") == index_bytes(tmp_path / "whole")


@pytest.mark.parametrize(
    ("factory", "metric", "remedy"),
    [
        ("RQ4x4fs", "l2", "_Nrq2x4"),
        ("RQ4x4fs_Nrq2x4", "ip", "leave out _Nrq2x4"),
        ("PRQ3x2x4", "l2", "OPQ3_18"),
        ("RQ64x8", "l2", "PRQ2x32x8"),
        ("RQ4x8fs", "ip", "not supported"),
    ],
)
def test_what_faiss_or_the_solve_cannot_do_is_refused_with_a_remedy(
    factory, metric, remedy, tmp_path
):
    with pytest.raises(InputError, match=remedy):
        build(ROWS, tmp_path, factory, metric=metric)


@pytest.mark.slow
@pytest.mark.parametrize(("norm", "metric"), [("", "ip"), ("_Nqint8", "l2")])
def test_codes_chosen_for_search_find_more_and_are_added_alike(norm, metric, tmp_path):
    rows, queries, factory = (
        unit(vectors(8192, 32)),
        unit(vectors(1000, 32, 1)),
        f"IVF8,PRQ2x4x5{norm}",
    )
    found = [
        probe_all(build(rows, tmp_path / str(plain), factory, metric=metric, nearest_codes=plain))
        for plain in (False, True)
    ]
    weighted, nearest = (recall(one.search(queries, 10)[1], queries, rows, metric) for one in found)
    assert weighted > nearest + 0.01
    build(rows[:4096], tmp_path / "grown", factory, metric=metric, train=rows)
    build_index(rows[4096:], tmp_path / "grown", add_to=tmp_path / "grown")
    assert "encoder.npz" in report(tmp_path / "grown")["files"]
    assert read(tmp_path / "grown").ntotal == len(rows)
    assert index_bytes(tmp_path / "grown") == index_bytes(tmp_path / "False")
