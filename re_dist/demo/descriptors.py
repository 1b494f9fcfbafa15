"""Real vectors with no download: SIFT descriptors of the photographs that scikit-image ships."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from re_dist.errors import import_extra

PHOTOGRAPHS = (
    *("astronaut.png", "brick.png", "camera.png", "chelsea.png", "coffee.png", "coins.png"),
    *("grass.png", "gravel.png", "hubble_deep_field.jpg", "ihc.png", "moon.png"),
    *("motorcycle_left.png", "retina.jpg", "rocket.jpg"),
)


def sift_descriptors(count: int) -> np.ndarray:
    """(count, 128) uint8 in random order, or all that there are, which is about 182,000."""
    cv2, found = import_extra("cv2", "demo"), []
    sift = cv2.SIFT_create(contrastThreshold=0.01)
    for image in _images():
        described = sift.detectAndCompute(image, None)[1]
        found += [] if described is None else [described.astype(np.uint8)]
        if sum(map(len, found)) >= count:
            break
    return np.random.default_rng(0).permutation(np.concatenate(found))[:count]


def _images() -> Iterator[np.ndarray]:
    """The photographs, then their mirror images and negatives, whose descriptors differ."""
    cv2, folder = import_extra("cv2", "demo"), Path(import_extra("skimage", "demo").__file__ or "")
    for negative, mirrored, name in itertools.product((False, True), (False, True), PHOTOGRAPHS):
        data = (folder.parent / "data" / name).read_bytes()
        image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_GRAYSCALE)
        image = image[:, ::-1].copy() if mirrored else image
        yield 255 - image if negative else image
