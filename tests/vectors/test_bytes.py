"""Products in bytes are close to the true ones, and the same on every instruction set."""

import os
import subprocess
import sys

import numpy as np
import pytest

from re_dist.native import targets
from re_dist.vectors.int8 import Int8Matrix


def product(left, right):
    return Int8Matrix(right).after(left)


def pair(d, draw="standard_normal", scale=1.0):
    values = (scale * getattr(np.random.default_rng(d), draw)((80, d))).astype("f")
    return values[:48], values[48:].T.copy()


def aligned_with_each_other():
    """Every product is as large as the lengths allow, which would overflow 16 bits first."""
    left, right = (np.sign(side) for side in pair(400))
    left[:32] = right.T * np.resize([1, -1], (32, 1))
    return left, right


CASES = [
    pair(32),
    pair(80, scale=1e-9),
    pair(400, "standard_exponential"),
    pair(1536, "standard_cauchy"),
    aligned_with_each_other(),
]


@pytest.mark.parametrize(("left", "right"), CASES)
def test_a_product_is_off_by_a_small_share_of_the_lengths(left, right):
    lengths = np.outer(np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=0))
    errors = np.abs(product(left, right) - left.astype("d") @ right) / lengths
    assert np.median(errors) < 0.003
    assert errors.max() < 0.07  # equal values all round the same way


def test_either_side_may_be_transposed_and_any_shape_will_do():
    left, right = pair(203)
    found = product(np.asfortranarray(left[:41]), np.asfortranarray(right[:, :19]))
    np.testing.assert_array_equal(found, product(left, right)[:41, :19])


def products():
    return np.concatenate([product(*case) for case in CASES]).tobytes()


@pytest.mark.parametrize("target", [target.name for target in targets.runnable()[1:]])
def test_the_other_targets_that_run_here_give_the_same_bits(target):
    settings = os.environ | {"RE_DIST_CPU": target}
    assert subprocess.check_output([sys.executable, __file__], env=settings) == products()


@pytest.mark.skipif(len(targets.targets()) == 1, reason="only x86 has this target")
def test_the_code_for_avx512_gives_the_same_bits_where_its_one_instruction_is_spelt_out():
    """All else that it has is LLVM's ordinary instructions, which compile for any processor."""
    target = targets.targets()[0]
    features = ",".join(f"+{name}" for name in target.features)
    settings = os.environ | {"NUMBA_CPU_NAME": target.cpu, "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, __file__, "emulated"]
    assert subprocess.check_output(command, env=settings) == products()


def emulate_avx512():
    import re

    from llvmlite import binding

    from re_dist.native import compiler, kernels
    from re_dist.vectors import int8 as rough

    target, plain = targets.targets()[0], compiler.machine("x86-64", "")
    wide = compiler.machine(target.cpu, os.environ["NUMBA_CPU_FEATURES"])
    text = str(compiler.module_of(rough._multiply, *rough._multiply.signatures))
    assert re.search(r"vpdpbusd.*zmm", wide.emit_assembly(binding.parse_assembly(text)))
    declared = re.search(r"declare <16 x i32> @(llvm.x86.avx512.vpdpbusd.512)\(.*?, (.*?),.*", text)
    name, kind = declared.groups()
    # From Intel's manual: each sum gains the products of its four unsigned and signed bytes.
    body = [f"%{side}8 = bitcast {kind} %{side} to <64 x i8>" for side in "us"]
    body += ["%u32 = zext <64 x i8> %u8 to <64 x i32>", "%s32 = sext <64 x i8> %s8 to <64 x i32>"]
    body += ["%all = mul <64 x i32> %u32, %s32"]
    for byte in range(4):
        picks = ", ".join(f"i32 {4 * lane + byte}" for lane in range(16))
        body += [
            f"%b{byte} = shufflevector <64 x i32> %all, <64 x i32> %all, <16 x i32> <{picks}>",
            f"%sum{byte + 1} = add <16 x i32> %sum{byte}, %b{byte}",
        ]
    lines = [f"define <16 x i32> @dot(<16 x i32> %sum0, {kind} %u, {kind} %s) {{", *body]
    spelt = "\n".join([*lines, "ret <16 x i32> %sum4", "}"])
    module = binding.parse_assembly(text.replace(declared[0], spelt).replace(name, "dot"))
    rough._multiply._entries[0] = kernels.load(plain.emit_object(module))


if __name__ == "__main__":
    if sys.argv[1:]:
        emulate_avx512()
    sys.stdout.buffer.write(products())
