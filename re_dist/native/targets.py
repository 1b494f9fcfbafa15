"""The kinds of processor that kernels are compiled for, and the choice among them."""

import os
import platform
import sys
from functools import cache
from typing import NamedTuple

from re_dist.errors import BadSetting


class Target(NamedTuple):
    """`cpu` and `features` are LLVM's names."""

    name: str
    cpu: str
    features: tuple[str, ...] = ()

    @property
    def folder(self) -> str:
        return f"{sys.platform}-{platform.machine()}-{self.name}".lower()


_AVX2 = "avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe"
_AVX512 = *_AVX2, "avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl", "avx512vnni"


def targets() -> list[Target]:
    """Those of this machine's architecture, the quickest first."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return [Target("generic", "generic")]
    return [
        Target("avx512", "x86-64-v4", _AVX512),
        Target("avx2", "x86-64-v3", _AVX2),
        Target("generic", "x86-64"),
    ]


def runnable() -> list[Target]:
    from llvmlite import binding

    known = targets()
    has = binding.get_host_cpu_features() if len(known) > 1 else {}
    return [target for target in known if all(has.get(name) for name in target.features)]


@cache
def chosen() -> Target:
    """The quickest that this processor runs, or the one that RE_DIST_CPU names."""
    named = {target.name: target for target in runnable()}
    wanted = os.getenv("RE_DIST_CPU") or next(iter(named))
    if wanted not in named:
        raise BadSetting(f"RE_DIST_CPU is {wanted!r}, and this processor runs {', '.join(named)}")
    return named[wanted]
