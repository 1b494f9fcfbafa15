"""The expected values are small whole numbers, which every type here holds exactly."""

import ml_dtypes
import numpy as np
import pytest

import re_dist
from re_dist.io.arrays import widen_bfloat16
from re_dist.io.inputs import open_rows
from tests.io.writers import everything

VALUES = np.random.default_rng(0).integers(0, 7, (40, 4)).astype(np.float32)


def test_every_bfloat16_is_widened_as_its_own_library_does():
    bits = np.arange(1 << 16, dtype=np.uint16).reshape(256, 256).T
    expected = bits.view(ml_dtypes.bfloat16).astype(np.float32)
    for stored in (bits, bits.astype(">u2")):
        np.testing.assert_array_equal(widen_bfloat16(stored), expected, strict=True)


@pytest.mark.parametrize("kind", ["bfloat16", "float8_e4m3fn", "float8_e5m2", "int4"])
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
