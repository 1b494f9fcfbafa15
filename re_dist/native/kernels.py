"""A kernel as Python calls it: its object file is found, or else made, and loaded once."""

import ctypes
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from re_dist import caches
from re_dist.core.heartbeat import waiting
from re_dist.errors import JobError
from re_dist.native.signatures import Fields, signatures
from re_dist.native.sources import Source, digest
from re_dist.native.targets import Target, chosen

BUILT = Path(__file__).parent / "built"
"""Holds a folder of object files for each target."""
PYTHON_CALLS = (
    "PyBuffer_Release",
    "PyErr_Clear",
    "PyErr_Occurred",
    "PyEval_RestoreThread",
    "PyEval_SaveThread",
    "PyFloat_AsDouble",
    "PyLong_AsLongLong",
    "PyObject_GetBuffer",
    "PyObject_IsTrue",
    "PyTuple_GetItem",
    "Py_BuildValue",
)
"""All are in Python's stable ABI, so one object file serves every version."""
LONGEST_COMPILE = 900
"""Seconds. It only ends a compiler that hangs."""

Entry = Callable[[tuple[Any, ...]], Any]
_cache_folder = cache(caches.kernel_folder)
_loading = threading.Lock()
_engines: list[Any] = []  # they own the loaded code


class Kernel(Source):
    _entries: Sequence[Entry] = ()

    @cached_property
    def signatures(self) -> list[Fields]:
        return signatures(self.function)

    @cached_property
    def file_name(self) -> str:
        return f"{self.function.__name__.strip('_')}-{digest(self, self.signatures)}.o"

    def __call__(self, *arguments: Any) -> Any:
        for entry in self._entries or self._loaded():
            if type(result := entry(arguments)) is not str:
                return result
        refusals = dict.fromkeys(entry(arguments) for entry in self._entries)
        raise TypeError(f"{self.function.__name__}: {'; or '.join(refusals)}")

    def _loaded(self) -> Sequence[Entry]:
        with _loading:
            if not self._entries:
                self._entries = load(self._file(chosen()).read_bytes(), len(self.signatures))
        return self._entries

    def _file(self, target: Target) -> Path:
        """A checkout that was edited or never built gets its kernels now, once for the machine."""
        if (built := BUILT / target.folder / self.file_name).exists():
            return built
        from filelock import FileLock

        folder = Path(_cache_folder(), target.folder)
        if not (folder / self.file_name).exists():
            folder.mkdir(parents=True, exist_ok=True)
            with waiting(), FileLock(folder / "lock"):
                if not (folder / self.file_name).exists():
                    compile_files([Path(self.function.__code__.co_filename)], target, folder)
        return folder / self.file_name


def kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function)


def reordered_kernel(function: Callable[..., Any]) -> Kernel:
    """A kernel whose arithmetic the compiler may reorder, so its last bits vary by processor."""
    return Kernel(function, fastmath=True)


def load(code: bytes, count: int) -> list[Entry]:
    """The entry points of an object file, one for each signature."""
    from llvmlite import binding

    if not _engines:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        for name in PYTHON_CALLS:
            found = ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p)
            binding.add_symbol(name, found.value)
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine()
    _engines.append(engine := binding.create_mcjit_compiler(binding.parse_assembly(""), machine))
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)
    return [prototype(engine.get_function_address(f"entry{i}")) for i in range(count)]


def compile_files(files: Sequence[Path], target: Target, folder: Path) -> list[Path]:
    """The object files in `folder` of these source files' kernels. It makes those that are missing.

    Numba reads its target when it is imported, so it runs in a process of its own.
    """
    settings = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    settings["NUMBA_CPU_NAME"] = target.cpu
    settings["NUMBA_CPU_FEATURES"] = ",".join(f"+{name}" for name in target.features)
    settings["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])
    command = [sys.executable, "-P", "-m", "re_dist.native.compiler", *map(str, [folder, *files])]
    done = subprocess.run(
        command, env=settings, capture_output=True, text=True, timeout=LONGEST_COMPILE
    )
    if done.returncode:
        raise JobError(f"the kernels of {files[0]} did not compile:\n{done.stderr[-4000:]}")
    return [folder / name for name in done.stdout.split()]
