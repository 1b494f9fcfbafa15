"""The comparison with FAISS behind `re-dist demo` and `make bench`."""

import subprocess
import sys
from pathlib import Path

import faiss
import numpy as np
import pytest

from harness.pages import publish
from re_dist.cli.main import main
from re_dist.demo.comparison import Build, searched, table, untrained_faiss


def build(name, seconds, *curve):
    return Build(name, seconds, [{"scanned": n, "recall": {"10@10": r}} for n, r in curve])


def test_ratios_are_against_the_first_build():
    """The goal is 0.9 · 0.8 = 0.72, which is half way up both curves, on a logarithmic axis."""
    theirs = build("FAISS", 40, (100, 0.64), (10_000, 0.8))
    ours = build("re-dist", 10, (50, 0.56), (5000, 0.88))
    assert table([theirs, ours, build("poor", 80, (10, 0.1), (100, 0.4))]) == [
        ["built by", "seconds to build", "recall", "scanned for a recall of 0.72"],
        ["FAISS", "40.0", "0.800", "1,000"],
        ["re-dist", "10.0 (0.25×)", "0.880 (1.10×)", "500 (0.50×)"],
        ["poor", "80.0 (2.00×)", "0.400 (0.50×)", "never"],
    ]


def test_a_goal_is_reached_where_the_curve_first_gets_there():
    assert build("", 1, (10, 0.2), (100, 0.5), (1000, 0.5)).scan_for(0.5) == pytest.approx(100)


def test_the_scan_is_the_one_that_faiss_counts():
    rows = np.random.default_rng(0).random((600, 8), np.float32)
    index = untrained_faiss(8, "IVF8,Flat")
    index.train(rows)
    index.add(rows)
    points = searched(index, rows[:50], faiss.knn(rows[:50], rows, 10)[1])
    assert (points[-1]["scanned"], points[-1]["recall"]["10@10"]) == (600, 1)
    index.nprobe = 1
    faiss.cvar.indexIVF_stats.reset()
    index.search(rows[:50], 10)
    assert points[0]["scanned"] == pytest.approx(faiss.cvar.indexIVF_stats.ndis / 50)


def test_faiss_trains_the_index_that_its_defaults_would(capfd):
    rows = np.random.default_rng(0).random((300, 4), np.float32)
    codes = []
    for index in (faiss.index_factory(4, "OPQ1,IVF4,PQ1np"), untrained_faiss(4, "OPQ1,IVF4,PQ1")):
        capfd.readouterr()
        index.train(rows)
        codes.append(index.sa_decode(index.sa_encode(rows)))
    assert np.array_equal(*codes)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("plot", ["missing/demo.png", "demo.txt"])
def test_the_demo_refuses_a_bad_plot_before_it_starts(plot, tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / plot)]) == 2
    assert "--plot" in capsys.readouterr().err


@pytest.mark.slow
def test_the_benchmark_runs_on_a_users_vectors(tmp_path):
    np.save(tmp_path / "mine.npy", np.random.default_rng(0).normal(size=(2000, 6)))
    words = ["--vectors", tmp_path / "mine.npy", "--factory", "IVF8,Flat", "--output", tmp_path]
    command = [sys.executable, "-m", "benchmarks.headline", *words]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[1])
    text = (tmp_path / "headline.md").read_text()
    assert "1,800 vectors" in text and "| 1.000 (1.00×) |" in text
    assert (tmp_path / "headline.png").read_bytes().startswith(b"\x89PNG")


def test_publishing_replaces_only_the_marked_figures(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- make bench -->\nold\n<!-- end of make bench -->\nb\n")
    publish(page, "new\n")
    assert page.read_text() == "a\n<!-- make bench -->\n\nnew\n\n<!-- end of make bench -->\nb\n"
