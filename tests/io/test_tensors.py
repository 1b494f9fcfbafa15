"""The expected values are small whole numbers, which every type here holds exactly."""

import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save_file

import re_dist
from harness.writers import everything
from re_dist.cli.main import main
from re_dist.io.formats import encoded
from re_dist.io.inputs import open_rows

VALUES = np.random.default_rng(0).integers(0, 7, (40, 4)).astype(np.float32)


def test_every_raw_bfloat16_becomes_the_upper_half_of_a_float32():
    bits = np.arange(1 << 16, dtype="<u2")
    lists, faults = encoded.parse([bits.tobytes()], "bfloat16")
    expected = (bits.astype(np.uint32) << 16).view(np.float32)
    assert not faults
    np.testing.assert_array_equal(lists.values.to_numpy(), expected, strict=True)


@pytest.mark.parametrize("kind", ["float8_e4m3fn", "float8_e5m2", "int4"])
def test_narrow_types_are_read_as_float32(kind):
    narrow = VALUES.astype(getattr(ml_dtypes, kind))
    for source in (narrow, np.asfortranarray(narrow), list(narrow)):
        np.testing.assert_array_equal(everything(open_rows(source)), VALUES, strict=True)


@pytest.mark.filterwarnings("ignore:.*(beta|deprecated)")
@pytest.mark.parametrize(
    "make",
    [
        "x.half()",
        "x.double()",
        "x.bfloat16().requires_grad_()",
        "x.to(torch.float8_e4m3fn)",
        "x.long()",
        "x.to(torch.uint16)",
        "x.requires_grad_() * 1",
        "torch.nn.Parameter(x)",
        "x.T.contiguous().T",
        "x.repeat_interleave(2, 1).bfloat16()[:, ::2]",
        "(-1j * x).conj().imag",
        "list(x.bfloat16().requires_grad_())",
        "x.half().to_sparse()",
        "x.to_sparse_csr()",
        "x.to_sparse(1)",
        "torch.quantize_per_tensor(x, 0.5, 0, torch.quint8)",
    ],
)
def test_a_tensor_gives_its_values(make):
    torch = pytest.importorskip("torch")
    tensor = eval(make, {"torch": torch, "x": torch.tensor(VALUES)})
    np.testing.assert_array_equal(everything(open_rows(tensor)), VALUES)


def test_a_plain_tensor_is_not_copied_and_one_without_real_values_is_refused():
    torch = pytest.importorskip("torch")
    assert np.shares_memory(everything(open_rows(torch.from_numpy(VALUES))), VALUES)
    with pytest.raises(re_dist.InputError, match="no values"):
        open_rows(torch.empty(3, 2, device="meta"))
    with pytest.raises(re_dist.InputError, match="complex"):
        open_rows(torch.ones(3, 2) * 1j)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["ml_dtypes", "torch"])
def test_rows_weights_starts_and_queries_may_all_be_bfloat16(library, tmp_path):
    module = pytest.importorskip(library)

    def narrow(values):
        if library == "torch":
            return module.tensor(values, dtype=module.bfloat16, requires_grad=True)
        return values.astype(module.bfloat16)

    def results(given, folder):
        rows = given(VALUES)
        model = re_dist.KMeans(3, init=given(VALUES[:3]), steps=0)
        model.fit(rows, sample_weight=given(VALUES[:, 0] + 0.5))
        codes = re_dist.OPQ(2, bits=4, steps=1, random_state=0).fit(rows).encode(rows)
        re_dist.build_index(rows, folder, factory="IVF1,Flat")
        scores, _ = re_dist.open_index(folder).search(given(VALUES[0]), 3)
        return model.cluster_centers_, model.transform(rows), codes, scores

    ours, plain = results(narrow, tmp_path / "a"), results(np.asarray, tmp_path / "b")
    for found, expected in zip(ours, plain, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.fixture(scope="module")
def twins():
    """The same values in bfloat16 and in float32, with one odd row."""
    rows = np.random.default_rng(0).normal(size=(5000, 32)).astype(ml_dtypes.bfloat16)
    rows[7] *= 1000
    return rows, rows.astype(np.float32)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far from all the others")
def test_bfloat16_stays_as_stored_and_trains_the_models_of_float32(twins):
    assert np.shares_memory(open_rows(twins[0]).read(0, 10), twins[0])

    def results(rows):
        kmeans = re_dist.KMeans(40, steps=3, random_state=0).fit(rows)
        yield from (kmeans.cluster_centers_, kmeans.labels_, kmeans.transform(rows[:9]))
        yield kmeans.partial_fit(rows[:500]).cluster_centers_
        yield re_dist.KMeans(3, metric="cosine", random_state=0).fit(rows[:99]).cluster_centers_
        for kind in re_dist.OPQ, re_dist.RQ:
            yield kind(2, bits=4, steps=2, random_state=0).fit(rows).encode(rows)

    for narrow, wide in zip(*map(results, twins), strict=True):
        np.testing.assert_array_equal(narrow, wide, strict=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far from all the others")
@pytest.mark.parametrize(
    ("factory", "metric"), [("IVF4,SQ8", "l2"), ("OPQ4,IVF4,PQ4x4fs,RFlat", "ip")]
)
def test_a_file_of_bfloat16_gives_the_index_and_recall_of_float32(factory, metric, twins, tmp_path):
    def results(rows):
        file, folder = tmp_path / f"{rows.dtype}.safetensors", tmp_path / rows.dtype.name
        save_file({"rows": rows}, file)
        re_dist.build_index(file, folder, factory=factory, metric=metric, steps=2)
        assert main(["evaluate", str(folder), "--queries", str(file), "--nprobe", "2", "-q"]) == 0
        assert (
            main(
                [
                    "kmeans",
                    str(file),
                    "-k",
                    "20",
                    "--steps",
                    "2",
                    "--labels",
                    "-q",
                    "-o",
                    f"{folder}/k",
                ]
            )
            == 0
        )
        names = "index.faiss", "evaluation/truth.npy", "k/centroids.npy"
        found = re_dist.open_index(folder).search(rows[:5], 3)[1]
        return found.tolist(), [(folder / name).read_bytes() for name in names]

    assert results(twins[0]) == results(twins[1])


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_bfloat16_that_is_not_finite_is_named(value, twins):
    rows = twins[0][:20].copy()
    rows[3, 1], rows[2, 0] = value, 3e38
    with pytest.raises(re_dist.InputError, match="row 3"):
        open_rows(rows).read(0, 20)
