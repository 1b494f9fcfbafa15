import ast
from pathlib import Path

import pytest

import re_dist

PACKAGE = Path(re_dist.__file__).parent
BELOW = {
    "core": {"errors"},
    "problems": {"errors", "core"},
    "io": {"errors", "core"},
    "engine": {"errors", "core", "io"},
    "training": {"errors", "core", "io", "engine", "problems"},
}


def imported(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield node.module
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", BELOW)
def test_imports_point_one_way(layer):
    used = {name.split(".")[1] for name in imported(PACKAGE / layer) if name.startswith("re_dist.")}
    assert used - {layer} <= BELOW[layer]


def test_only_the_engine_imports_ray_and_nothing_imports_the_commands():
    for folder in (path for path in PACKAGE.iterdir() if path.is_dir()):
        names = set(imported(folder))
        assert folder.name == "engine" or not any(name.split(".")[0] == "ray" for name in names)
        assert folder.name == "cli" or not any(name.startswith("re_dist.cli") for name in names)
