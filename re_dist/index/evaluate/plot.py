"""The recall plot."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from re_dist.engine.session import Report
from re_dist.index.evaluate.recall import recall_of


def plot_recall(path: Path, evaluation: Report, candidates: Sequence[Report]) -> None:
    """Beside the recalls, it has the `candidates` from which the factory was chosen, if any."""
    from matplotlib.figure import Figure

    points, index = evaluation["results"], evaluation["index"]
    rivals = sorted((each for each in candidates if each.get("work")), key=lambda one: one["work"])
    figure = Figure(figsize=(12, 4 + 2.5 * bool(rivals)), layout="constrained")
    panels = [["scanned", "work", "queries_per_second"], *[["rivals"] * 3] * bool(rivals)]
    axes: Any = figure.subplot_mosaic(panels, height_ratios=[3, 2][: len(panels)])  # type: ignore[arg-type]
    labels = "vectors scanned a query", "modelled microseconds a query", "queries a second"
    for key, label in zip(panels[0], labels, strict=True):
        across = [point[key] for point in points]
        for name in points[0]["recall"]:
            shares = [point["recall"][name] for point in points]
            if shares[0] is not None:
                axes[key].plot(across, shares, marker=".", label=name if key == "work" else None)
        scale = "log" if max(across) > 20 * min(across) else "linear"
        axes[key].set(xlabel=label, xscale=scale, ylim=(0, 1.03))
        axes[key].locator_params("x", **{"numticks" if scale == "log" else "nbins": 4})
        axes[key].xaxis.set_major_formatter("{x:,.0f}")
        axes[key].grid(alpha=0.3)
    for point in points:
        if (nprobe := point["nprobe"]) and nprobe.bit_count() == 1:
            place, scan = (point["scanned"], point["recall"]["1@1"]), axes["scanned"]
            scan.annotate(str(nprobe), place, (2, -11), textcoords="offset points", fontsize=8)
    chosen = [evaluation["chosen"]] if evaluation["chosen"] else []
    for some, mark, name in (
        (evaluation["other_settings"], "x", "also tried"),
        (chosen, "o", "chosen"),
    ):
        if some:
            works, recalls = [point["work"] for point in some], [*map(recall_of, some)]
            axes["work"].plot(works, recalls, f"k{mark}", ms=5, mfc="none", label=name)
    if rivals:
        names, works = ([each[key] for each in rivals[7::-1]] for key in ("factory", "work"))
        colours = ["skyblue" if name == index["factory"] else "gainsboro" for name in names]
        axes["rivals"].barh(names, works, color=colours)
        axes["rivals"].set(xlabel="microseconds a query that the choice predicted", yticks=[])
        for row, name in enumerate(names):
            axes["rivals"].text(0, row, f" {name}", va="center", fontsize=8)
    axes["scanned"].set(ylabel="recall")
    axes["work"].legend(loc="lower right", frameon=False)
    marks = "; points are marked with nprobe" if points[0]["nprobe"] else ""
    figure.suptitle(f"{index['factory']}, {index['rows']:,} rows{marks}")
    figure.savefig(path, dpi=100)
