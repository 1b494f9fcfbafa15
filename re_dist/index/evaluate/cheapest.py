"""The search settings that reach a recall for the least modelled work.

A neighbour is lost by the lists or by the codes, nearly independently. So one curve over `nprobe`
and one point for each `k_factor` or `efSearch` predict all of their pairs, and few are searched.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from re_dist.index.evaluate.recall import Curve, recall_of
from re_dist.index.model.search_settings import SearchSettings

MARGIN = 1.3
"""Standard errors by which a measured recall must exceed the target. Nine in ten then meet it."""
K_FACTORS = (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256)
BREADTHS = (1, 1.5, 2, 3, 4, 8)
"""A graph's efSearch, in times the nprobe."""
LEAST_EF = 16  # a narrower search of a graph is hardly quicker
LEVEL = 0.002  # a recall that gains less when the work doubles has levelled off
SHORTFALL = 0.01
"""Where a target is out of reach, settings aim this far below the best, which costs far more."""

Spare = Callable[[SearchSettings], float]
"""By how much the recall of some settings exceeds what is needed."""


@dataclass(frozen=True)
class _Effort:
    """The settings but for nprobe. Each is 0 if the index has no use for it."""

    k_factor: float
    breadth: float

    def at(self, nprobe: int) -> SearchSettings:
        ef_search = self.breadth and math.ceil(self.breadth * max(LEAST_EF, nprobe))
        return SearchSettings(nprobe, int(ef_search), self.k_factor)


@dataclass(frozen=True)
class Tuner:
    """It adds to the points of a `curve`, which is that of an index with lists."""

    curve: Curve

    @property
    def lists(self) -> int:
        return self.curve.factory.lists

    def cheapest(self, target: float, margin: float = MARGIN) -> SearchSettings | None:
        """With a `margin` for the noise of the queries, if any settings have one."""
        return self._cheapest(target, margin) or self._cheapest(target, 0)

    def nearly_best(self) -> SearchSettings:
        """For an index on which `cheapest` has failed."""
        best = max(self.curve.points, key=self.curve.recall)
        return self._cheapest(self.curve.recall(best) - SHORTFALL, 0) or best

    def _cheapest(self, target: float, margin: float) -> SearchSettings | None:
        def spare(settings: SearchSettings) -> float:
            point = self.curve.at(settings)
            return recall_of(point) - margin * point["standard_error"] - target

        def reaches(settings: SearchSettings) -> bool:
            return spare(settings) >= 0

        for effort in self._efforts():
            if probes := self._climb(effort, spare):
                effort, nprobe = self._balanced(effort, probes, spare)
                self._narrow(effort, nprobe, reaches)
                break
        reaching = filter(reaches, list(self.curve.points))
        return min(reaching, key=lambda each: self.curve.at(each)["work"], default=None)

    def _efforts(self) -> Iterator[_Effort]:
        """One that usually suffices, and then greater ones for as long as they find more."""
        refines, walks = bool(self.curve.stored.k_factor), bool(self.curve.stored.ef_search)
        usual = min(K_FACTORS, key=lambda each: abs(each - 4 - 40 / self.curve.k))
        best = -1.0
        for times in (1, 4, 16):
            k_factor, breadth = min(times * usual, K_FACTORS[-1]), min(2 * times, BREADTHS[-1])
            yield _Effort(refines * k_factor, walks * breadth)
            best, before = max(map(self.curve.recall, self.curve.points)), best
            if best < before + LEVEL:
                return

    def _climb(self, effort: _Effort, spare: Spare) -> list[int] | None:
        """Doubling values of nprobe up to the first that reaches the target, if one will."""
        probes = [min(self.lists, 1 << max(0, self.lists.bit_length() // 2 - 2))]
        while (now := spare(effort.at(probes[-1]))) < 0:
            left = math.log2(self.lists / probes[-1])
            gain = now - spare(effort.at(probes[-2])) if len(probes) > 1 else 1
            lossy = not self.curve.factory.codec.LOSSLESS and probes[-1] ** 2 >= self.lists
            if not left or (lossy and gain < LEVEL and now + 2 * gain * left < 0):
                return None
            probes.append(min(2 * probes[-1], self.lists))
        return probes

    def _balanced(self, first: _Effort, probes: list[int], spare: Spare) -> tuple[_Effort, int]:
        """The effort that is predicted to cost least, and the nprobe that it should need."""
        top = probes[-1]
        spares = np.maximum.accumulate([spare(first.at(nprobe)) for nprobe in probes])
        scanned = self.curve.at(first.at(top))["scanned"] / top

        def needed(effort: _Effort) -> int | None:
            loss = spare(first.at(top)) - spare(effort.at(top))
            if loss <= spares[-1]:
                return math.ceil(2 ** np.interp(loss, spares, np.log2(probes)) - 1e-9)
            further = min(2 * top, self.lists)
            gain = spare(first.at(further)) - spares[-1]
            beyond = (loss - spares[-1]) / gain if gain > 0 else math.inf
            return math.ceil(top * (further / top) ** beyond) if beyond <= 1 else None

        def work(effort: _Effort) -> float:
            nprobe = needed(effort)
            return self.curve.work(effort.at(nprobe), scanned * nprobe) if nprobe else math.inf

        best = first
        for name, values in (("k_factor", K_FACTORS), ("breadth", BREADTHS)):
            if not (start := getattr(best, name)):
                continue
            for way in ([v for v in values if v < start][::-1], [v for v in values if v > start]):
                for value in way if getattr(best, name) == start else ():
                    if work(other := replace(best, **{name: value})) >= work(best):
                        break
                    best = other
        return best, needed(best) or top

    def _narrow(
        self, effort: _Effort, nprobe: int, reaches: Callable[[SearchSettings], bool]
    ) -> None:
        """Search around a guess, until an nprobe reaches the target and one just below fails."""
        low, high, step = 0, self.lists + 1, 1.1
        while high - low > 1:
            low, high = (low, nprobe) if reaches(effort.at(nprobe)) else (nprobe, high)
            if low and high <= self.lists:
                nprobe = (low + high) // 2
            else:
                nprobe = min(math.ceil(low * step), self.lists) if low else max(1, int(high / step))
                step *= step
