"""Where released classes now live. Pickles name modules, so the old names must still resolve."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "re_dist.estimators": "re_dist.quantisers",
    "re_dist.estimators.kmeans": "re_dist.quantisers.kmeans.estimator",
    "re_dist.estimators.opq": "re_dist.quantisers.opq.estimator",
    "re_dist.problems": "re_dist",
    "re_dist.problems.registration": "re_dist.registration",
    "re_dist.problems.registration.goicp": "re_dist.registration.goicp",
}


class OldNames(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(MOVED[module.__name__]))
        vars(module).update({name: names[name] for name in names if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(OldNames())
