"""The FAISS factory strings that can be built: their grammar, limits and sizes."""

import re
from dataclasses import dataclass
from typing import Self

from re_dist.core.checks import require_whole
from re_dist.errors import InputError
from re_dist.index.codecs.protocol import NUMBER, Codec, kinds
from re_dist.quantisers.kmeans.quantiser import MAX_CLUSTERS

LINKS = 32
"""Neighbours of a centroid in the HNSW graph."""

_MOST_TABLE_BYTES = 1 << 31  # FAISS does without a larger precomputed table
_GRAMMAR = re.compile(
    rf"(?:OPQ(?P<opq>{NUMBER})(?:_(?P<dims>{NUMBER}))?,)?"
    rf"(?:IVF(?P<lists>{NUMBER})(?P<graph>_HNSW{LINKS})?,)?"
    r"(?P<code>[^,]+)(?P<refine>,RFlat)?"
)


@dataclass(frozen=True, kw_only=True)
class Factory:
    """`lists` is 0 with no IVF, and `dims` is the d of OPQm_d."""

    codec: Codec
    lists: int = 0
    graph: bool = False
    rotates: bool = False
    dims: int | None = None
    refines: bool = False

    @classmethod
    def parse(cls, text: str) -> Self:
        found = _GRAMMAR.fullmatch("".join(text.split())) if isinstance(text, str) else None
        codec = found and next(filter(None, (kind.parse(found["code"]) for kind in kinds())), None)
        if (
            not (found and codec)
            or (codec.needs_lists and not found["lists"])
            or (found["opq"] and not codec.subspaces)
            or (found["refine"] and codec.LOSSLESS)
        ):
            raise InputError(
                f"the factory {text!r} is not supported. These are: "
                f"{'; '.join(kind.USAGE for kind in kinds())}. OPQm may be OPQm_d, IVFn may be "
                f"IVFn_HNSW{LINKS}, and ,RFlat may follow any but Flat"
            )
        if found["opq"] and int(found["opq"]) != codec.subspaces:
            raise InputError(
                f"{text}: the rotation is fitted to the codebooks, so write "
                f"OPQ{codec.subspaces} with {codec}"
            )
        if found["lists"]:
            require_whole(f"{text}: the number of lists", int(found["lists"]), 1, MAX_CLUSTERS)
        return cls(
            codec=codec,
            lists=int(found["lists"] or 0),
            graph=bool(found["graph"]),
            rotates=bool(found["opq"]),
            dims=int(found["dims"]) if found["dims"] else None,
            refines=bool(found["refine"]),
        )

    def __str__(self) -> str:
        parts = (
            self.rotates and f"OPQ{self.codec.subspaces}" + (f"_{self.dims}" if self.dims else ""),
            self.lists and f"IVF{self.lists}" + (f"_HNSW{LINKS}" if self.graph else ""),
            self.codec,
            self.refines and "RFlat",
        )
        return ",".join(str(part) for part in parts if part)

    @property
    def by_residual(self) -> bool:
        return bool(self.lists) and self.codec.by_residual

    @property
    def holds_ids(self) -> bool:
        """Whether ids lie beside the codes. Otherwise a search finds positions."""
        return bool(self.lists) and not self.refines

    @property
    def can_stay_on_disk(self) -> bool:
        return self.holds_ids and not self.codec.fast_scan

    def code_size(self, d: int) -> int:
        return self.codec.code_size(self.dims or d)

    def list_bytes(self, d: int, metric: str) -> int:
        """The memory of one empty list: its centroid, links, and table of distances."""
        table = self.codec.table_bytes() if self.by_residual and metric == "l2" else 0
        table *= table * self.lists <= _MOST_TABLE_BYTES
        return 4 * (self.dims or d) + 9 * LINKS * self.graph + table

    def memory(self, n: int, d: int, metric: str) -> int:
        """About the bytes that FAISS holds once it has read an index of `n` rows."""
        model = 4 * (self.dims or d) * (d * self.rotates + self.codec.words)
        row = self.code_size(d) + 8 * bool(self.lists) + 4 * d * self.refines
        return model + self.lists * self.list_bytes(d, metric) + n * row

    def check(self, n: int, d: int) -> None:
        """Refuse what cannot be trained on `n` rows of `d` dimensions."""
        if fault := self.codec.fault(d, self.dims or d):
            raise InputError(f"{self}: {fault}")
        for count, what in ((self.lists, "lists"), (self.codec.words, "codewords")):
            if n < count:
                raise InputError(
                    f"{self}: {count:,} {what} need as many training rows, and there are {n:,}; "
                    "train on more, or leave out --factory to have one chosen"
                )
