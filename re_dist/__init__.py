"""Residual expansion for k-means, OPQ, ANN indexes and other least-squares problems.

The names in `__all__` are the public interface. They load on first use, which keeps
`re-dist --help` and the start of a worker quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from re_dist import caches, released

if TYPE_CHECKING:  # type checkers and editors cannot follow `__getattr__`
    from re_dist.deblurring import deblur as deblur
    from re_dist.errors import InputError as InputError
    from re_dist.errors import JobError as JobError
    from re_dist.fitting import least_squares as least_squares
    from re_dist.fitting import re_constant as re_constant
    from re_dist.index import build_index as build_index
    from re_dist.index import evaluate_index as evaluate_index
    from re_dist.index import remove_from_index as remove_from_index
    from re_dist.index.lance import lance_arguments as lance_arguments
    from re_dist.index.search.opened import open_index as open_index
    from re_dist.quantisers.kmeans.estimator import KMeans as KMeans
    from re_dist.quantisers.opq.estimator import OPQ as OPQ
    from re_dist.quantisers.residual.estimator import RQ as RQ
    from re_dist.registration import register as register
    from re_dist.sharded import solve_sharded as solve_sharded

__version__ = "0.2.0"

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
    "evaluate_index": "re_dist.index",
    "lance_arguments": "re_dist.index.lance",
    "least_squares": "re_dist.fitting",
    "open_index": "re_dist.index.search.opened",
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
