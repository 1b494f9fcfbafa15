"""The recall plot."""

from collections.abc import Sequence
from pathlib import Path

from re_dist.index.evaluate.recall import Point


def plot_recall(path: Path, points: Sequence[Point], title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4), layout="constrained")
    work, speed = figure.subplots(1, 2, sharey=True)
    for axes, key, label in (
        (work, "scanned", "vectors scanned a query"),
        (speed, "queries_per_second", "queries a second"),
    ):
        across = [point[key] for point in points]
        for name in points[0]["recall"]:
            shares = [point["recall"][name] for point in points]
            if shares[0] is not None:
                axes.plot(across, shares, marker=".", label=name if axes is work else None)
        axes.set(xlabel=label, xscale="log", ylim=(0, 1.03))
        axes.grid(alpha=0.3)
    for point in points:
        if (nprobe := point["nprobe"]) and nprobe.bit_count() == 1:
            place = point["scanned"], point["recall"]["1@1"]
            work.annotate(str(nprobe), place, (2, -11), textcoords="offset points", fontsize=8)
    work.set(ylabel="recall")
    figure.suptitle(title + ("; points are marked with nprobe" if points[0]["nprobe"] else ""))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)
