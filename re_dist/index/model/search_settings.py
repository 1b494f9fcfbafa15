"""What trades a search's speed for its recall: FAISS's `nprobe`, `efSearch` and `k_factor`."""

import math
from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass, fields, replace
from numbers import Real
from typing import Any, Self

from re_dist.common.checks import require_whole
from re_dist.errors import Arg, BadSetting

EF_SEARCH = 64
"""HNSW's least efSearch. At FAISS's 16, many rows go to a list that is not their nearest."""
K_FACTOR = 4
"""Refining re-ranks this many candidates for each result. At FAISS's 1 it only reorders them."""
MOST_K_FACTOR = 1024
"""FAISS holds all candidates at once, so this bounds its memory at the largest k."""


@dataclass(frozen=True)
class SearchSettings:
    """A setting is 0 where an index has no use for it, or where a caller leaves it as stored.

    `Layers.settings` reads them from an index, and `empty_index` stores them in one.
    """

    nprobe: int = 0
    ef_search: int = 0
    k_factor: float = 0

    @classmethod
    def usual(cls, lists: int) -> Self:
        """Those of a new index."""
        return cls(0, EF_SEARCH, K_FACTOR).with_nprobe(round(math.sqrt(lists)))

    @classmethod
    def asked(cls, nprobe: int | None, k_factor: float | None = None) -> Self:
        """A user's overrides, checked."""
        if nprobe is not None:
            require_whole("nprobe", nprobe, 1, 2**31 - 1)
        number = isinstance(k_factor, Real) and not isinstance(k_factor, bool)
        if k_factor is not None and not (number and 1 <= k_factor <= MOST_K_FACTOR):
            raise BadSetting(
                Arg("k_factor") + f" must be a number from 1 to {MOST_K_FACTOR:,}, not {k_factor!r}"
            )
        return cls(int(nprobe or 0), k_factor=float(k_factor or 0))

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        return cls(*(values[each.name] or 0 for each in fields(cls)))

    def as_json(self) -> dict[str, Any]:
        return {name: value or None for name, value in asdict(self).items()}

    def as_text(self) -> str:
        """By FAISS's names."""
        named = zip(("nprobe", "efSearch", "k_factor"), astuple(self), strict=True)
        return ", ".join(f"{name} {value:.7g}" for name, value in named if value)

    def with_nprobe(self, nprobe: int) -> Self:
        """With an efSearch below `nprobe`, a graph would find fewer lists than it is asked for."""
        if nprobe == self.nprobe:
            return self
        return replace(self, nprobe=nprobe, ef_search=self.ef_search and max(EF_SEARCH, nprobe))

    def overridden(self, asked: "SearchSettings", lists: int) -> Self:
        """With what is `asked` for, in an index of so many `lists`."""
        probing = self.with_nprobe(min(asked.nprobe or self.nprobe, lists))
        if not asked.ef_search and not asked.k_factor:
            return probing
        ef_search = self.ef_search and max(asked.ef_search or probing.ef_search, probing.nprobe)
        return replace(probing, ef_search=ef_search, k_factor=asked.k_factor or self.k_factor)

    def widened(self, rows: int, wanted: int, lists: int) -> Self:
        """To compare as many of a filter's `wanted` rows as these settings do of all `rows`."""
        nprobe = math.ceil(self.nprobe * rows / max(wanted, 1))
        return self.with_nprobe(min(max(nprobe, self.nprobe), lists))
