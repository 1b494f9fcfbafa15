"""Fixed-point sums. Integers add exactly, so order, threads and shards cannot matter."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from re_dist.native import inlined

COUNT_UNIT = 2.0**24
"""What a row of weight 1 adds to a count. It leaves room for 2³⁹ rows."""


class Units(NamedTuple):
    """How many integer units make 1, in a sum of vectors and in the two limbs of a tally.

    Squared errors span twice the range of the values, so a tally has a second, finer limb.
    """

    vector: float
    coarse: float
    fine: float

    def tallied(self, limbs: np.ndarray) -> np.ndarray:
        """The values of (…, 2) tallies."""
        return (limbs[..., 0] + limbs[..., 1] / self.fine) / self.coarse


def units_for(n: int, largest_value: float, largest_tally: float) -> Units:
    """The finest units in which `n` terms, each at most so large, cannot overflow."""
    bits = min(62 - n.bit_length(), 50)
    return Units(
        vector=2.0 ** (bits - math.frexp(largest_value)[1]),
        coarse=2.0 ** (bits - math.frexp(largest_tally)[1]),
        fine=2.0**bits,
    )


@inlined
def tally(limbs: Any, value: float, units: Units) -> None:
    scaled = value * units.coarse
    whole = np.int64(scaled)
    limbs[0] += whole
    limbs[1] += np.int64((scaled - whole) * units.fine)


@dataclass(frozen=True)
class Summable:
    """A dataclass of exact sums, which adds field by field."""

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class SparseSums:
    """The rows of a table of sums that have the ascending `numbers`. The others are zero."""

    numbers: np.ndarray
    values: np.ndarray

    def __add__(self, other: Self) -> Self:
        numbers = np.union1d(self.numbers, other.numbers)
        if len(numbers) == len(self.numbers) == len(other.numbers):
            return type(self)(numbers, self.values + other.values)
        values = np.zeros((len(numbers), *self.values.shape[1:]), self.values.dtype)
        values[np.searchsorted(numbers, self.numbers)] = self.values
        values[np.searchsorted(numbers, other.numbers)] += other.values
        return type(self)(numbers, values)
