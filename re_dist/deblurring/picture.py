"""Before, after and the kernel, side by side."""

import io

import numpy as np
from matplotlib.figure import Figure

from re_dist.deblurring.images import split_alpha, to_unit
from re_dist.deblurring.pipeline import Deblurred

_LONGEST = 1000


def draw_comparison(before: np.ndarray, result: Deblurred) -> bytes:
    """A PNG. Of a large image it shows the crop, as scaling down would hide the blur."""
    part, suffix = np.s_[0:_LONGEST, 0:_LONGEST], ""
    if max(before.shape[:2]) > _LONGEST:
        top, left, height, width = result.crop
        part = np.s_[top : top + min(height, _LONGEST), left : left + min(width, _LONGEST)]
        suffix = f" (detail at x = {left}, y = {top})"
    height, width = before[part].shape[:2]
    tall = float(np.clip(5 * height / width, 2.5, 8))
    figure = Figure(figsize=(12.6, tall + 0.4), layout="constrained")
    axes = figure.subplots(1, 3, width_ratios=(2, 2, 1))
    after = "after: no blur found" if result.unchanged else "after"
    for panel, pixels, title in zip(axes, (before, result.image), ("before", after), strict=False):
        panel.imshow(_as_rgba(pixels[part]))
        panel.set_title(title + suffix)
    axes[2].imshow(result.kernel, cmap="gray", vmin=0, interpolation="nearest")
    axes[2].set_title("kernel, {} × {}".format(*result.kernel.shape))
    for panel in axes:
        panel.set(xticks=[], yticks=[])
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _as_rgba(pixels: np.ndarray) -> np.ndarray:
    colour, alpha = split_alpha(to_unit(pixels))
    planes = np.broadcast_to(colour, (3, *colour.shape[1:]))
    return np.dstack([*planes, np.ones_like(planes[0]) if alpha is None else alpha])
