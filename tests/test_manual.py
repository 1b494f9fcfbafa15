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

import re_dist
from harness.manual import examples, follow
from harness.samples import write_samples
from re_dist.cli import commands
from re_dist.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
WITH_EXAMPLES = [page for page in PAGES if examples(page.read_text())]
FIRST_TASK = ROOT / "docs/tasks/build-an-index.md"
COMMANDS = sorted(path.stem for path in Path(commands.__path__[0]).glob("[a-z]*.py"))


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.fixture
def samples(tmp_path, monkeypatch):
    """A working folder with the files that examples name."""
    monkeypatch.chdir(tmp_path)
    write_samples()


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_a_page_can_be_followed_from_top_to_bottom(page, samples, request):
    if re.search(r"workers[= ]\d", page.read_text()):
        request.getfixturevalue("ray_address")
    if page != FIRST_TASK:
        exec(examples(FIRST_TASK.read_text())[0], {})  # writes the sample file
    names = {"__name__": "__main__"}
    for example in examples(page.read_text()):
        follow(example, names, page.name)


def test_the_site_builds_with_every_flag_and_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    commands, python = (
        (tmp_path / f"reference/{n}.html").read_text() for n in ("commands", "python")
    )
    assert all(f'id="re-dist-{name}"' in commands for name in COMMANDS)
    assert "--target-recall" in commands
    assert all(re.search(rf'id="re_dist[\w.]*\.{name}"', python) for name in re_dist.__all__)
    assert not re.search(r">_[A-Za-z]", python), "a private name is shown"
    assert "nprobe" in (tmp_path / "search/search_index.json").read_text()


def test_type_checkers_see_the_names_that_python_does():
    source = Path(re_dist.__file__)
    imported = re.findall(r"from (\S+) import (\w+) as \2", source.read_text())
    assert {name: module for module, name in imported} == re_dist._HOMES
    assert source.with_name("py.typed").exists()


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
