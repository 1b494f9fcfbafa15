"""The examples in the docs and in `--help`, and the notebooks at their small size."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

from re_dist.cli import commands
from re_dist.cli.main import main
from tests.samples import write_samples

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = sorted(path.stem for path in Path(commands.__path__[0]).glob("[a-z]*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.fixture
def samples(tmp_path, monkeypatch):
    """A working folder with the files that examples name."""
    monkeypatch.chdir(tmp_path)
    write_samples()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, samples, request):
    if re.search(r"workers=\d", "".join(blocks(page, "python"))):
        request.getfixturevalue("ray_address")
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})


def test_the_examples_of_the_commands_page_run(samples):
    for line in "".join(blocks(ROOT / "docs/commands.md", "sh")).splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("command", COMMANDS)
def test_the_example_in_help_runs(command, samples, capsys, request):
    if command == "demo":
        request.getfixturevalue("ray_address")
    with pytest.raises(SystemExit):
        main([command, "--help"])
    for line in capsys.readouterr().out.split("example:")[1].split("&&"):
        assert main(shlex.split(line)[1:]) == 0


def test_help_loads_no_heavy_library():
    script = "import sys, re_dist.cli.main as m; m.build_parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "numba", "faiss", "ray", "pyarrow"} & set(loaded)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_hold_their_plots_and_run_small(path, shared_data, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    monkeypatch.setenv("RE_DIST_SMALL", "1")
    monkeypatch.setenv("RE_DIST_DATA", str(shared_data))
    monkeypatch.setenv("RE_DIST_RESULTS", str(tmp_path))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    nbclient.execute(notebook, cwd=str(path.parent), timeout=600)
