"""Kernels are checked as they are called, compiled once, and never stale."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from re_dist.errors import InputError
from re_dist.native import Matrix, Out, Real, Vector, build, kernel, kernels, targets


class Scaled(NamedTuple):
    values: Matrix[Real]
    factor: float


@kernel
def row_sums(table: Scaled, rows: int, negated: bool, out: Out[Vector[Real]]) -> float:
    for i in range(rows):
        for j in range(table.values.shape[1]):
            out[i] += table.values[i, j] * (-table.factor if negated else table.factor)
    return out[0]


VALUES = np.arange(6, dtype=np.float32).reshape(2, 3)


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def unaligned(array):
    return np.frombuffer(b"." + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


@pytest.mark.parametrize("values", [VALUES, read_only(VALUES.astype("d")), unaligned(VALUES)])
def test_arguments_of_every_kind_arrive(values):
    out = np.zeros(2, values.dtype)
    assert row_sums(Scaled(values, np.float32(2)), np.int8(2), True, out) == -6
    assert out.tolist() == [-6, -24]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "rows", "out", "cause"),
    [
        (VALUES.astype("i"), 2, np.zeros(2, "f"), "table.values must be a contiguous 2-D array"),
        (VALUES.astype(">f"), 2, np.zeros(2, "f"), "table.values must be"),
        (VALUES.T, 2, np.zeros(2, "f"), "table.values must be"),
        (VALUES[0], 2, np.zeros(2, "f"), "table.values must be"),
        (None, 2, np.zeros(2, "f"), "table.values must be"),
        (VALUES, 2.0, np.zeros(2, "f"), "rows must be of type int"),
        (VALUES, 2, np.zeros(2, "d"), "out must be a contiguous 1-D array of float32"),
        (VALUES, 2, read_only(np.zeros(2, "f")), "that can be written"),
    ],
)
def test_an_argument_that_does_not_fit_is_named_and_nothing_leaks(values, rows, out, cause):
    table, before = Scaled(values, 1.0), (sys.getrefcount(VALUES), sys.getrefcount(out))
    with pytest.raises(TypeError, match=cause):
        row_sums(table, rows, False, out)
    assert not out.any()
    assert (sys.getrefcount(VALUES), sys.getrefcount(out)) == before


def test_a_missing_argument_is_named():
    with pytest.raises(TypeError, match="negated is missing"):
        row_sums(Scaled(VALUES, 1.0), 2)


def run(folder, script, **settings):
    settings = os.environ | {"XDG_CACHE_HOME": str(folder), "NUMBA_CACHE_DIR": ""} | settings
    settings["PYTHONDONTWRITEBYTECODE"] = "1"
    command = [sys.executable, "-c", textwrap.dedent(script)]
    return subprocess.Popen(command, cwd=folder, env=settings, stdout=subprocess.PIPE, text=True)


@pytest.mark.slow
def test_two_processes_compile_once_and_a_changed_constant_compiles_again(tmp_path):
    (tmp_path / "own.py").write_text(
        "from re_dist.native import kernel\nfrom constants import STEP\n"
        "@kernel\ndef after(n: int) -> int:\n    return n + STEP\n"
    )
    script = """
        import sys, own
        from re_dist.native import kernels
        calls, compile_files = [], kernels.compile_files
        kernels.compile_files = lambda *given: calls.append(compile_files(*given))
        print(own.after(4), len(calls), "numba" in sys.modules)
    """
    (tmp_path / "constants.py").write_text("STEP = 1")
    both = [run(tmp_path, script) for _ in range(2)]
    assert sorted(each.communicate()[0] for each in both) == ["5 0 False\n", "5 1 False\n"]
    (tmp_path / "constants.py").write_text("STEP = 2")
    assert run(tmp_path, script).communicate()[0] == "6 1 False\n"


@pytest.mark.slow
def test_the_kernels_files_import_only_what_a_build_installs(tmp_path):
    script = """
        import sys
        for name in "faiss", "pyarrow", "ray", "scipy", "sklearn", "psutil", "filelock", "PIL":
            sys.modules[name] = None
        from re_dist.native import build, compiler
        compiler.skip_package_imports()
        print(min(len(compiler.kernels_in(file)) for file in build.kernel_files()))
    """
    assert int(run(tmp_path, script).communicate()[0]) >= 1


@pytest.mark.slow
def test_a_build_keeps_what_is_current_and_removes_the_rest(tmp_path, monkeypatch):
    target = targets.chosen()
    (folder := tmp_path / target.folder).mkdir()
    (folder / "row_sums-0.o").touch()
    kept = {row_sums.file_name(number): "kept" for number in range(2)}
    for name, text in kept.items():
        (folder / name).write_text(text)
    monkeypatch.setattr(build, "kernel_files", lambda: [Path(__file__)])
    build.build(tmp_path, [target])
    assert {file.name: file.read_text() for file in folder.iterdir()} == kept


@pytest.mark.slow
def test_the_compiler_keeps_the_pythonpath_by_which_pip_isolates_a_build(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text("import os\nassert os.environ['PYTHONPATH'] == 'isolation'")
    monkeypatch.setenv("PYTHONPATH", "isolation")
    assert kernels.compile_files([tmp_path / "own.py"], targets.chosen(), tmp_path) == []


@pytest.mark.slow
def test_a_kernel_that_allocates_is_refused_when_it_is_compiled(tmp_path):
    (tmp_path / "own.py").write_text(
        "import numpy as np\nfrom re_dist.native import kernel\n"
        "@kernel\ndef first(n: int) -> float:\n    return np.ones(n)[0]\n"
    )
    with pytest.raises(kernels.JobError, match="did not compile"):
        kernels.compile_files([tmp_path / "own.py"], targets.chosen(), tmp_path)


@pytest.mark.parametrize(
    ("lacking", "name"), [("", "avx512"), ("avx512vnni", "avx2"), ("fma", "generic")]
)
def test_the_quickest_target_that_the_processor_has_is_chosen(lacking, name, monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    has = {feature: feature != lacking for feature in targets.targets()[0].features}
    monkeypatch.setattr("llvmlite.binding.get_host_cpu_features", lambda: has)
    monkeypatch.delenv("RE_DIST_CPU", raising=False)
    assert targets.chosen.__wrapped__().name == name
    monkeypatch.setenv("RE_DIST_CPU", "avx1024")
    with pytest.raises(InputError, match=f"this processor runs {name}"):
        targets.chosen.__wrapped__()


def test_kernels_import_only_what_a_build_has():
    script = """
import sys
from re_dist.native import build, compiler
compiler.skip_package_imports()
assert all(map(compiler.kernels_in, build.kernel_files()))
assert not {"faiss", "pyarrow", "xxhash", "sklearn", "psutil"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
