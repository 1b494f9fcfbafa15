"""The FAISS factory strings that can be built: their grammar, limits and sizes."""

import re
from dataclasses import dataclass
from typing import Self

from re_dist.errors import InputError
from re_dist.quantisers.settings import MAX_CLUSTERS, MAX_ROTATED_DIMENSION, require_whole
from re_dist.vectors.simd.lanes import padded

LINKS = 32
"""Neighbours of a centroid in the HNSW graph."""

_MOST_TABLE_BYTES = 1 << 31  # FAISS does without a larger precomputed table
_SUPPORTED = (
    "PQm; OPQm,PQm; IVFn,Flat; IVFn,SQ8; IVFn,PQm; OPQm,IVFn,PQm. In those, OPQm may be OPQm_d, "
    f"IVFn may be IVFn_HNSW{LINKS}, PQm may be PQmx4fs (behind IVFn, also PQmx4fsr), "
    "and ,RFlat may follow any but Flat"
)
_NUMBER = r"[1-9][0-9]{0,11}"
_GRAMMAR = re.compile(
    rf"(?:OPQ(?P<opq>{_NUMBER})(?:_(?P<dims>{_NUMBER}))?,)?"
    rf"(?:IVF(?P<lists>{_NUMBER})(?P<graph>_HNSW{LINKS})?,)?"
    rf"(?:(?P<plain>Flat|SQ8)|PQ(?P<m>{_NUMBER})(?:(?P<fast>x4fsr?)|(?:x8)?(?:np)?))"
    r"(?P<refine>,RFlat)?"
)


@dataclass(frozen=True, kw_only=True)
class Factory:
    """`codec` is Flat, SQ8 or PQ. `lists` is 0 with no IVF, and `dims` is the d of OPQm_d."""

    codec: str
    lists: int = 0
    graph: bool = False
    m: int = 0
    fast_scan: str = ""
    rotates: bool = False
    dims: int | None = None
    refines: bool = False

    @classmethod
    def parse(cls, text: str) -> Self:
        found = _GRAMMAR.fullmatch("".join(text.split())) if isinstance(text, str) else None
        if (
            found is None
            or (found["plain"] and (found["opq"] or not found["lists"]))
            or (found["plain"] == "Flat" and found["refine"])
            or (found["fast"] == "x4fsr" and not found["lists"])
        ):
            raise InputError(f"the factory {text!r} is not supported. These are: {_SUPPORTED}")
        if found["opq"] and found["opq"] != found["m"]:
            raise InputError(
                f"{text}: the rotation is fitted to the codebooks, so write OPQ{found['m']} "
                f"with PQ{found['m']}"
            )
        if found["lists"]:
            require_whole(f"{text}: the number of lists", int(found["lists"]), 1, MAX_CLUSTERS)
        return cls(
            codec=found["plain"] or "PQ",
            lists=int(found["lists"] or 0),
            graph=bool(found["graph"]),
            m=int(found["m"] or 0),
            fast_scan=found["fast"] or "",
            rotates=bool(found["opq"]),
            dims=int(found["dims"]) if found["dims"] else None,
            refines=bool(found["refine"]),
        )

    def __str__(self) -> str:
        parts = (
            self.rotates and f"OPQ{self.m}" + (f"_{self.dims}" if self.dims else ""),
            self.lists and f"IVF{self.lists}" + (f"_HNSW{LINKS}" if self.graph else ""),
            f"{self.codec}{self.m or ''}{self.fast_scan}",
            self.refines and "RFlat",
        )
        return ",".join(str(part) for part in parts if part)

    @property
    def bits(self) -> int:
        return 4 if self.fast_scan else 8

    @property
    def by_residual(self) -> bool:
        """Whether codes describe a row's offset from its centroid, as FAISS reads the string."""
        return bool(self.lists) and self.codec != "Flat" and self.fast_scan != "x4fs"

    @property
    def holds_ids(self) -> bool:
        """Whether ids lie beside the codes. Otherwise a search finds positions."""
        return bool(self.lists) and not self.refines

    @property
    def can_stay_on_disk(self) -> bool:
        return self.holds_ids and not self.fast_scan

    def code_size(self, d: int) -> int:
        return {"Flat": 4 * d, "SQ8": d, "PQ": -(-self.m * self.bits // 8)}[self.codec]

    def list_bytes(self, d: int, metric: str) -> int:
        """The memory of one empty list: its centroid, links, and table of distances."""
        table = 4 * self.m * 2**self.bits if self.by_residual and metric == "l2" else 0
        table *= table * self.lists <= _MOST_TABLE_BYTES
        return 4 * (self.dims or d) + 9 * LINKS * self.graph + table

    def memory(self, n: int, d: int, metric: str) -> int:
        """About the bytes that FAISS holds once it has read an index of `n` rows."""
        dims = self.dims or d
        model = 4 * dims * (d * self.rotates + 2**self.bits * bool(self.m))
        row = self.code_size(d) + 8 * bool(self.lists) + 4 * d * self.refines
        return model + self.lists * self.list_bytes(d, metric) + n * row

    def check(self, n: int, d: int) -> None:
        """Refuse what cannot be trained on `n` rows of `d` dimensions."""
        dims = self.dims or d
        if self.m and max(d, dims) > MAX_ROTATED_DIMENSION:
            raise InputError(f"{self}: PQ takes up to {MAX_ROTATED_DIMENSION:,} dimensions")
        if self.m and dims % self.m:
            raise InputError(
                f"{self}: {self.m} subspaces do not divide {dims} dimensions; choose an m that "
                f"does, or begin the factory with OPQ{self.m}_{padded(dims, self.m)}"
            )
        for count, what in ((self.lists, "lists"), (2**self.bits * bool(self.m), "codewords")):
            if n < count:
                raise InputError(
                    f"{self}: {count:,} {what} need as many training rows, and there are {n:,}; "
                    "train on more, or leave out --factory to have one chosen"
                )
