"""Choosing a few rows from all the shards, by a key for each."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Lowest:
    """The `most` rows with the lowest `keys`, in that order. An infinite key is never chosen.

    A subclass adds an array for each other thing that it keeps of those rows.
    """

    most: int
    keys: np.ndarray

    def __add__(self, later: Self) -> Self:
        both: Any = {name: np.concatenate([own, vars(later)[name]]) for name, own in self._arrays()}
        return replace(self, **both).trimmed()

    def trimmed(self) -> Self:
        """From any rows, in their own order."""
        kept = self._kept()
        return replace(self, **{name: own[kept] for name, own in self._arrays()})

    def _kept(self) -> np.ndarray:
        first = np.argsort(self.keys, kind="stable")[: self.most]
        return first[self.keys[first] < np.inf]

    def _arrays(self) -> list[tuple[str, Any]]:
        return [(name, own) for name, own in vars(self).items() if isinstance(own, np.ndarray)]
