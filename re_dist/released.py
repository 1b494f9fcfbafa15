"""Where the classes that released pickles name now live, since a pickle names their modules."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "re_dist.estimators.kmeans.KMeans": "re_dist.quantisers.kmeans.estimator",
    "re_dist.estimators.opq.OPQ": "re_dist.quantisers.opq.estimator",
    "re_dist.problems.registration.goicp.Certificate": "re_dist.registration",
}


class OldNames(MetaPathFinder, Loader):
    """Python asks it only for a module that no longer exists."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        known = any(old.startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=True) if known else None

    def exec_module(self, module: ModuleType) -> None:
        for old, home in MOVED.items():
            parent, _, name = old.rpartition(".")
            if parent == module.__name__:
                setattr(module, name, getattr(import_module(home), name))


def install() -> None:
    sys.meta_path.append(OldNames())
