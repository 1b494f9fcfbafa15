"""The before-and-after picture. Matplotlib takes longer to load than most scans to register."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

SHOWN = 6_000  # points of each cloud; more show finer shapes, and hide the other cloud
PANEL, MARGIN, HEADING = 320, 10, 34
TARGET, SOURCE, INK, RULE = "#2b6cb0", "#dd6b20", "#333333", "#cccccc"
VIEWS = ((0, 1), (0, 2), (1, 2))


def before_and_after(before: np.ndarray, after: np.ndarray, target: np.ndarray) -> Image.Image:
    """Three views of the source, (n, 3), at two poses, on the target, (m, 3)."""
    width, height = len(VIEWS) * (PANEL + MARGIN) + MARGIN, HEADING + PANEL
    image = Image.new("RGB", (width, 2 * height + MARGIN), "white")
    pen = ImageDraw.Draw(image)
    large, small = ImageFont.load_default(18), ImageFont.load_default(13)
    pen.text((width - 150, 8), "source", SOURCE, large)
    pen.text((width - 70, 8), "target", TARGET, large)
    rng = np.random.default_rng(0)
    for top, title, source in ((0, "before", before), (height, "after", after)):
        clouds = [
            c[rng.choice(len(c), min(SHOWN, len(c)), replace=False)] for c in (source, target)
        ]
        # One scale for the three views, and no outlier decides it.
        low, high = np.quantile(np.vstack(clouds), [0.01, 0.99], axis=0)
        span = 1.2 * (high - low).max() or 1.0
        places = (np.vstack(clouds) - (low + high) / 2) / span + 0.5
        colours = np.repeat([SOURCE, TARGET], [len(cloud) for cloud in clouds])
        order = rng.permutation(len(places))  # so that neither cloud hides the other
        pen.text((MARGIN, top + 8), title, INK, large)
        pen.text((90, top + 13), f"each view is {span:.3g} wide", INK, small)
        for column, (a, b) in enumerate(VIEWS):
            panel = _scatter(places[order][:, [a, b]], colours[order])
            ImageDraw.Draw(panel).text((6, 4), f"{'xyz'[a]} right, {'xyz'[b]} up", INK, small)
            image.paste(panel, (MARGIN + column * (PANEL + MARGIN), top + HEADING))
    return image


def _scatter(places: np.ndarray, colours: np.ndarray) -> Image.Image:
    """places: (n, 2), shown from 0 to 1. Drawn at twice the size, which smooths the dots."""
    side = 2 * PANEL
    panel = Image.new("RGB", (side, side), "white")
    pen = ImageDraw.Draw(panel)
    radius = float(np.clip(110 / np.sqrt(len(places)), 1, 6))
    pixels = np.clip(places, -1, 2) * [side, -side] + [0, side]
    for (x, y), colour in zip(pixels.tolist(), colours.tolist(), strict=True):
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), colour)
    pen.rectangle((0, 0, side - 1, side - 1), outline=RULE, width=2)
    return panel.reduce(2)
