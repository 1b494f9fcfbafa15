"""Runs the installed scikit-learn's own tests of `KMeans` on `re_dist.KMeans`.

Each must pass, or be in the table of differences in docs/reference/scikit-learn.md and fail. One
that is there for its wording alone is run with the expected words left out, and must then pass.
One that the table says passes by chance may do either.
"""

import re
import sys
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pytest
import sklearn.cluster

import re_dist

PAGE = Path(__file__).resolve().parents[1] / "docs/reference/scikit-learn.md"
WORDING, CHANCE = "Messages", "by chance"


class Comparison:
    """A plugin of pytest. `passed` holds the outcomes of each test's cases."""

    def __init__(self, reworded: set[str]) -> None:
        self.passed: dict[str, list[bool]] = defaultdict(list)
        self._reworded = reworded

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        items[:] = filter(is_of_kmeans, items)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item: Any) -> Any:
        np.random.seed(zlib.crc32(item.name.encode()))  # for tests that give no random_state
        raises, warns = pytest.raises, pytest.warns
        with pytest.MonkeyPatch.context() as patch:
            if item.originalname in self._reworded:
                patch.setattr(pytest, "raises", lambda kind, match: raises(kind))
                patch.setattr(pytest, "warns", lambda kind, match: warns(kind))
            return (yield)

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" or report.failed:
            self.passed[re.findall(r"::(\w+)", report.nodeid)[0]].append(report.passed)


def is_of_kmeans(item: Any) -> bool:
    given = item.callspec.params.values() if hasattr(item, "callspec") else ()
    classes = [value for value in given if isinstance(value, type)]
    named = "KMeans" in item.function.__code__.co_names
    return (named or re_dist.KMeans in classes) and sklearn.cluster.MiniBatchKMeans not in classes


def main() -> None:
    rows = re.findall(r"^\| (.*?) \| (`test_.*) \|$", PAGE.read_text(), re.M)
    listed = {name: why for why, names in rows for name in re.findall(r"test_\w+", names)}
    reworded = {name for name, why in listed.items() if why.startswith(WORDING)}
    comparison, home = Comparison(reworded), Path(sklearn.__file__).parent
    flags = [f"--rootdir={home}", f"--confcutdir={home}", "-p", "no:cacheprovider", "-q", "--tb=no"]
    with mock.patch.object(sklearn.cluster, "KMeans", re_dist.KMeans):
        tests = str(home / "cluster/tests/test_k_means.py")
        status = pytest.main([tests, *flags, *sys.argv[1:]], [comparison])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        sys.exit("scikit-learn's tests did not run")

    ran = comparison.passed
    failed, differing = {name for name in ran if not all(ran[name])}, listed.keys() - reworded
    print(
        f"scikit-learn {sklearn.__version__}: {len(ran)} tests in {sum(map(len, ran.values()))} "
        f"cases. {len(ran.keys() - failed - reworded)} pass, {len(ran.keys() & reworded - failed)} "
        f"pass but for their wording, and {len(failed)} differ."
    )
    wrong = [f"{name} fails, and the docs do not say why" for name in sorted(failed - differing)]
    certain = {name for name in differing if CHANCE not in listed[name]}
    wrong += [f"{name} passes, and the docs list it" for name in ran.keys() & certain - failed]
    wrong += [f"{name} is in the docs, and was not run" for name in listed.keys() - ran.keys()]
    sys.exit("\n".join(wrong) or 0)


if __name__ == "__main__":
    main()
