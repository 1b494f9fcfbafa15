"""Writes the kernels' object files, in a process that `kernels.compile_files` starts."""

import ctypes
import os
import sys
from functools import cache
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
from llvmlite import binding
from numba.core.registry import cpu_target

from re_dist.native.entry import EntryWriter, numba_type
from re_dist.native.kernels import ENTRY, PYTHON_CALLS, Kernel
from re_dist.native.signatures import Fields
from re_dist.native.sources import Intrinsic, Source

PACKAGE = Path(__file__).parents[1]
OPTIONS: dict[str, Any] = {
    "_nrt": False,  # nothing is allocated, so nothing needs a reference count
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}


@cache
def jitted(source: Source | Intrinsic) -> Any:
    """Numba's form of it, and so of all that it calls."""
    if isinstance(source, Intrinsic):
        return getattr(import_module(source.module), source.name)
    uses = source.uses().items()
    known = {name: jitted(used) for name, used in uses if isinstance(used, Source | Intrinsic)}
    function = FunctionType(source.function.__code__, source.function.__globals__ | known)
    inline = not isinstance(source, Kernel)
    return numba.njit(function, fastmath=source.fastmath, forceinline=inline, **OPTIONS)


def module_of(kernel: Kernel, signature: Fields) -> Any:
    """The LLVM module that holds the kernel and its entry point."""
    context, dispatcher = cpu_target.target_context, jitted(kernel)
    kinds, entry = tuple(map(numba_type, signature.layouts.values())), context.create_module(ENTRY)
    dispatcher.compile(kinds)
    EntryWriter(context, entry, ENTRY).write(signature, dispatcher.overloads[kinds])
    module = binding.parse_assembly(str(entry))
    module.link_in(binding.parse_assembly(dispatcher.inspect_llvm(kinds)))
    for function in module.functions:
        if function.is_declaration and not _is_always_there(function.name):
            raise TypeError(f"{kernel.function.__name__} needs {function.name} from Numba")
    return module


def machine(cpu: str, features: str) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    # These are the settings of Numba's own code, which is loaded in the same way.
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, 3, reloc, "jitdefault", jit=True)


def _is_always_there(name: str) -> bool:
    """LLVM would end the process that loads a call to anything else."""
    if name.startswith("llvm.") or name in PYTHON_CALLS:
        return True
    return hasattr(ctypes.cdll.msvcrt if os.name == "nt" else ctypes.CDLL(None), name)


def kernels_in(file: Path) -> list[Kernel]:
    if file.is_relative_to(PACKAGE):
        module = import_module(".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts))
    else:
        spec = spec_from_file_location(file.stem, file)
        assert spec is not None and spec.loader is not None
        spec.loader.exec_module(module := module_from_spec(spec))
    found = (value for value in vars(module).values() if isinstance(value, Kernel))
    return [kernel for kernel in found if kernel.function.__module__ == module.__name__]


def skip_package_imports() -> None:
    """What the packages export would import libraries that a build does not have."""
    for init in PACKAGE.glob("*/__init__.py"):
        bare = ModuleType(f"re_dist.{init.parent.name}")
        bare.__path__ = [str(init.parent)]
        sys.modules.setdefault(bare.__name__, bare)


def main(folder: str, count: str, *files: str) -> None:
    """Print the name of each object, and make those that `folder` lacks."""
    skip_package_imports()
    emitter = machine(os.environ["NUMBA_CPU_NAME"], os.environ["NUMBA_CPU_FEATURES"])
    for kernel in (kernel for file in files for kernel in kernels_in(Path(file))):
        for number, signature in enumerate(kernel.signatures[: int(count)]):
            if not (path := Path(folder, kernel.file_name(number))).exists():
                partial = path.with_suffix(f".{os.getpid()}")
                partial.write_bytes(emitter.emit_object(module_of(kernel, signature)))
                partial.replace(path)
            print(path.name)
