"""Residual expansion for k-means, OPQ, ANN indexes and other least-squares problems.

The names in `__all__` are the public interface. They load on first use, which keeps
`re-dist --help` and the start of a worker quick.
"""

from importlib import import_module
from typing import Any

from re_dist import caches, released

__version__ = "0.1.0"

caches.provide()
released.install()

_HOMES = {
    "InputError": "re_dist.errors",
    "JobError": "re_dist.errors",
    "KMeans": "re_dist.quantisers.kmeans.estimator",
    "OPQ": "re_dist.quantisers.opq.estimator",
    "RQ": "re_dist.quantisers.residual.estimator",
    "build_index": "re_dist.index",
    "deblur": "re_dist.deblurring",
    "lance_arguments": "re_dist.index.lance",
    "least_squares": "re_dist.fitting",
    "open_index": "re_dist.index.searching.opened",
    "re_constant": "re_dist.fitting",
    "register": "re_dist.registration",
    "remove_from_index": "re_dist.index",
    "solve_sharded": "re_dist.sharded",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 're_dist' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
