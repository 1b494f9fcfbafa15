"""The picture of a comparison: the time to build, and recall against vectors scanned."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from re_dist.demo.comparison import Build, goal

OURS, THEIRS = ("#0b62c4", "#6fb1f5"), ("#555555", "#999999", "#c4c4c4")


def plot_builds(path: Path, sets: Mapping[str, Sequence[Build]]) -> None:
    """`sets` holds the builds under each title, with FAISS's first."""
    from matplotlib.figure import Figure

    if len(sets) == 1:
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        panels = figure.subplots(1, 2).reshape(2, 1)
    else:
        figure = Figure(figsize=(3.7 * len(sets), 4.4), layout="constrained")
        panels = figure.subplots(2, len(sets), height_ratios=(1, 2.6))
    for (title, builds), bars, curves in zip(sets.items(), *panels, strict=True):
        ours, theirs = iter(OURS), iter(THEIRS)
        colours = [next(theirs if "FAISS" in build.name else ours) for build in builds]
        _times(bars, builds, colours)
        _recalls(curves, builds, colours)
        bars.set_title(title, fontsize=10)
        for axes in (bars, curves):
            axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def _times(axes: Any, builds: Sequence[Build], colours: list[str]) -> None:
    names, seconds = [build.name for build in builds], [build.seconds for build in builds]
    axes.bar_label(axes.barh(names, seconds, color=colours), fmt=" %.0f")
    axes.set(xlabel="seconds to build", xlim=(0, 1.15 * max(seconds)), xticks=[])
    axes.invert_yaxis()


def _recalls(axes: Any, builds: Sequence[Build], colours: list[str]) -> None:
    for build, colour in zip(builds, colours, strict=True):
        axes.plot(build.scans, build.recalls, ".-", color=colour, label=build.name)
    axes.axhline(goal(builds), color="0.7", linestyle=":", linewidth=1, zorder=0)
    axes.set(xscale="log", xlabel="vectors scanned a query", ylabel="recall (10@10)")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.legend(loc="lower right", frameon=False, fontsize=9)
