"""The contracts under `tool.importlinter` in pyproject.toml."""

from pathlib import Path

from importlinter.cli import lint_imports


def test_imports_point_one_way_and_only_the_engine_reaches_ray():
    settings = Path(__file__).parents[1] / "pyproject.toml"
    assert lint_imports(str(settings), no_cache=True) == 0
