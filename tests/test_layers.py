"""Who may import whom. The package's contracts are under `tool.importlinter` in pyproject.toml."""

import re
from pathlib import Path

import pytest
from importlinter.cli import lint_imports

ROOT = Path(__file__).parents[1]


def test_imports_point_one_way_and_only_the_engine_reaches_ray():
    settings = ROOT / "pyproject.toml"
    assert lint_imports(str(settings), no_cache=True) == 0


@pytest.mark.parametrize(
    ("folder", "banned"),
    [("tests", "benchmarks"), ("benchmarks", "tests"), ("harness", "tests|benchmarks")],
)
def test_tests_and_benchmarks_share_code_only_through_the_harness(folder, banned):
    statement = re.compile(rf"^\s*(from|import) ({banned})\b", re.MULTILINE)
    files = list((ROOT / folder).rglob("*.py"))
    assert files and not [file for file in files if statement.search(file.read_text())]
