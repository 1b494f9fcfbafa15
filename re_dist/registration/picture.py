"""The before-and-after picture."""

import numpy as np
from matplotlib.figure import Figure

SHOWN = 4_000
COLOURS = {"target": "#2b6cb0", "source": "#dd6b20"}
VIEWS = ((0, 1), (0, 2), (1, 2))


def before_and_after(before: np.ndarray, after: np.ndarray, target: np.ndarray) -> Figure:
    """Three views of the source, (n, 3), at two poses, on the target, (m, 3)."""
    figure = Figure(figsize=(10, 6.6), dpi=100)
    grid = figure.subplots(2, len(VIEWS))
    figure.subplots_adjust(0.08, 0.07, 0.98, 0.92, wspace=0.33, hspace=0.3)
    for row, title, source in zip(grid, ("before", "after"), (before, after), strict=True):
        clouds = {"target": _sample(target), "source": _sample(source)}
        # One scale for all views, and no stray point decides it.
        low, high = np.quantile(np.vstack(list(clouds.values())), [0.01, 0.99], axis=0)
        middle = (low + high) / 2
        half = 0.58 * (high - low).max() or 1.0
        for axes, (a, b) in zip(row, VIEWS, strict=True):
            for name, points in clouds.items():
                size = np.clip(100 / np.sqrt(len(points)), 1.6, 6)
                axes.plot(*points.T[[a, b]], ".", ms=size, mew=0, color=COLOURS[name], label=name)
            axes.set(xlabel="xyz"[a], ylabel="xyz"[b], aspect="equal")
            axes.set(xlim=middle[a] + [-half, half], ylim=middle[b] + [-half, half])
            axes.locator_params(nbins=3)
            axes.tick_params(labelsize=8)
        row[1].set_title(title, weight="bold", y=1.02)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="upper right", ncols=2, markerscale=5, frameon=False)
    return figure


def _sample(points: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    return points[rng.choice(len(points), min(SHOWN, len(points)), replace=False)]
