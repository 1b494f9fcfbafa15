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
from re_dist.common.heartbeat import waiting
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
ENTRY = "entry"
LONGEST_COMPILE = 900
"""Seconds. It only ends a compiler that hangs."""

Entry = Callable[[tuple[Any, ...]], Any]
_cache_folder = cache(caches.kernel_folder)
_loading = threading.Lock()
_engines: list[Any] = []  # they own the loaded code


class Kernel(Source):
    """Each of its signatures has an object file, which is loaded when it is first needed."""

    def __init__(self, function: Callable[..., Any], fastmath: bool = False) -> None:
        super().__init__(function, fastmath)
        self._entries: dict[int, Entry] = {}

    @cached_property
    def signatures(self) -> list[Fields]:
        return signatures(self.function)

    def file_name(self, number: int) -> str:
        return f"{self.function.__name__.strip('_')}-{digest(self, self.signatures[number])}.o"

    def __call__(self, *arguments: Any) -> Any:
        refusals = []
        for number in range(len(self.signatures)):
            result = (self._entries.get(number) or self._loaded(number))(arguments)
            if type(result) is not str:
                return result
            refusals.append(result)
        raise TypeError(f"{self.function.__name__}: {'; or '.join(dict.fromkeys(refusals))}")

    def _loaded(self, number: int) -> Entry:
        with _loading:
            if number not in self._entries:
                self._entries[number] = load(self._file(number, chosen()).read_bytes())
        return self._entries[number]

    def _file(self, number: int, target: Target) -> Path:
        """A checkout that was edited or never built gets its kernels now, once for the machine."""
        name, source = self.file_name(number), Path(self.function.__code__.co_filename)
        # Code that was sent with a job may find its kernels in the node's own install.
        for root in BUILT, *(Path(place, *BUILT.parts[-3:]) for place in sys.path):
            if (built := root / target.folder / name).exists():
                return built
        from filelock import FileLock

        folder = Path(_cache_folder(), target.folder)
        if not (folder / name).exists():
            folder.mkdir(parents=True, exist_ok=True)
            with waiting(), FileLock(folder / "lock"):
                if not (folder / name).exists():
                    compile_files([source], target, folder, number + 1)
        return folder / name


def kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function)


def reordered_kernel(function: Callable[..., Any]) -> Kernel:
    """A kernel whose arithmetic the compiler may reorder, so its last bits vary by processor."""
    return Kernel(function, fastmath=True)


def load(code: bytes) -> Entry:
    """The entry point of an object file."""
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
    return prototype(engine.get_function_address(ENTRY))


def compile_files(
    files: Sequence[Path], target: Target, folder: Path, count: int = 2
) -> list[Path]:
    """The object files in `folder` of these source files' kernels. It makes those that are missing.

    Each kernel gets its first `count` signatures. Numba reads its target when it is imported, so it
    runs in a process of its own.
    """
    settings = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    settings["NUMBA_CPU_NAME"] = target.cpu
    settings["NUMBA_CPU_FEATURES"] = ",".join(f"+{name}" for name in target.features)
    # PYTHONPATH must stay as it is: pip isolates a build with it.
    places = [str(Path(__file__).parents[2]), *map(str, sys.path)]
    script = f"import sys; sys.path[:0] = {places!r}; from re_dist.native.compiler import main"
    words = [f"{script}; main(*sys.argv[1:])", *map(str, [folder, count, *files])]
    command = [sys.executable, "-P", "-c", *words]
    done = subprocess.run(
        command, env=settings, capture_output=True, text=True, timeout=LONGEST_COMPILE
    )
    if done.returncode:
        raise JobError(
            f"the kernels of {files[0]} did not compile:\n{done.stderr[-4000:]}", kind="internal"
        )
    return [folder / name for name in done.stdout.split()]
