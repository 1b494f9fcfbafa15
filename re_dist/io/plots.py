"""The convergence plot."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from threading import Thread

from re_dist.core.loop import Record


def prepare_plotting() -> None:
    """Load Matplotlib, which takes about a second, while the caller waits for something else."""
    import_module("matplotlib")  # it reads HOME, which a private Ray is about to change
    Thread(target=import_module, args=["matplotlib.figure"]).start()


def plot_convergence(path: Path, history: Sequence[Record], final: float, title: str) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    steps, errors = [record.step + 1 for record in history], [record.error for record in history]
    axes.plot(steps, errors, marker="." if len(steps) < 60 else None, label="during each step")
    axes.axhline(final, color="C1", linestyle="--", label=f"final, exact: {final:.6g}")
    if len(errors) > 4 and 0 < final < max(errors[1:]):
        # The start is far above the rest, and would flatten it.
        span = max(errors[1:]) - min(final, *errors)
        axes.set_ylim(min(final, *errors) - span / 10, max(errors[1:]) + span / 5)
    axes.set(xlabel="step", ylabel="mean squared error a row", title=title)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    schedule = axes.twinx()
    schedule.plot(steps, [record.mu for record in history], color="0.6", linewidth=1, label="μ")
    schedule.set(ylabel="μ", ylim=(0, 1.05))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
