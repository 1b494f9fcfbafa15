"""The FAISS factory strings that can be built: their grammar, limits and sizes."""

import re
from dataclasses import dataclass
from typing import Self

from re_dist.common.checks import require_whole
from re_dist.errors import InputError
from re_dist.index.model.codecs.protocol import NUMBER, Codec, codec_for, kinds
from re_dist.index.model.codecs.weighting.choice import MOST_DIMENSIONS
from re_dist.index.model.versions import require_supported
from re_dist.quantisers.kmeans.quantiser import MAX_CLUSTERS
from re_dist.quantisers.opq.quantiser import MAX_ROTATED_DIMENSION

LINKS = 32
"""Neighbours of a centroid in the HNSW graph."""
FITTED, RANDOM, HADAMARD = "OPQ", "RR", "HR"
"""The kinds of rotation."""

MOST_SCANNED_BOOKS, MOST_SCANNED_ROWS = 257, 2**31 - 1
"""Without lists, FAISS's fast scan adds a byte a codebook in 16 bits, and numbers rows in 32."""

_MOST_TABLE_BYTES = 1 << 31  # FAISS does without a larger precomputed table
_GRAMMAR = re.compile(
    rf"(?:(?P<rotation>OPQ(?P<m>{NUMBER})(?:_(?P<dims>{NUMBER}))?|RR(?P<width>{NUMBER})?|HR),)?"
    rf"(?:IVF(?P<lists>{NUMBER})(?P<graph>_HNSW{LINKS})?,)?"
    r"(?P<code>[^,]+)(?:,R(?P<flat>Flat)|,Refine\((?P<refine>[^,]+)\))?"
)


@dataclass(frozen=True, kw_only=True)
class Factory:
    """`lists` is 0 with no IVF, and `dims` is the d of OPQm_d or RRd."""

    codec: Codec
    lists: int = 0
    graph: bool = False
    rotation: str = ""
    dims: int | None = None
    refine: Codec | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        found = _GRAMMAR.fullmatch("".join(text.split())) if isinstance(text, str) else None
        if found is None or (codec := codec_for(found["code"])) is None:
            raise _unsupported(text)
        refine = codec_for(refining) if (refining := found["flat"] or found["refine"]) else None
        if (
            (codec.needs_lists and not found["lists"])
            or (found["m"] and not codec.subspaces)
            or (refining and (codec.LOSSLESS or refine is None or not refine.REFINES))
        ):
            raise _unsupported(text)
        require_supported(found[0])
        if found["m"] and int(found["m"]) != codec.subspaces:
            raise InputError(
                f"{text}: the rotation is fitted to the codebooks, so write "
                f"OPQ{codec.subspaces} with {codec}"
            )
        if found["lists"]:
            require_whole(f"{text}: the number of lists", int(found["lists"]), 1, MAX_CLUSTERS)
        return cls(
            codec=codec,
            lists=int(found["lists"] or codec.ONE_LIST),
            graph=bool(found["graph"]),
            rotation=(found["rotation"] or "").rstrip("0123456789_"),
            dims=int(found["dims"] or found["width"] or 0) or None,
            refine=refine,
        )

    def __str__(self) -> str:
        rotation = f"{self.rotation}{self.dims or ''}"
        if self.rotation == FITTED:
            rotation = f"OPQ{self.codec.subspaces}" + (f"_{self.dims}" if self.dims else "")
        parts = (
            rotation,
            self.lists and f"IVF{self.lists}" + (f"_HNSW{LINKS}" if self.graph else ""),
            self.codec,
            self.refine and ("RFlat" if self.refine.LOSSLESS else f"Refine({self.refine})"),
        )
        return ",".join(str(part) for part in parts if part)

    @property
    def by_residual(self) -> bool:
        return bool(self.lists) and self.codec.by_residual

    @property
    def holds_ids(self) -> bool:
        """Whether ids lie beside the codes. Otherwise a search finds positions."""
        return bool(self.lists) and not self.refine

    @property
    def takes_negative_ids(self) -> bool:
        """FAISS's fast scan of RaBitQ passes over rows that have them."""
        return not (self.holds_ids and str(self.codec).startswith("RaBitQfs"))

    @property
    def scans_without_lists(self) -> bool:
        return self.codec.fast_scan and not self.lists

    @property
    def can_stay_on_disk(self) -> bool:
        return self.holds_ids and not self.codec.fast_scan

    def width(self, d: int) -> int:
        """The dimensions after the rotation. Hadamard's pads to a power of two."""
        return 1 << (d - 1).bit_length() if self.rotation == HADAMARD else self.dims or d

    def code_size(self, d: int) -> int:
        """The bytes of a row's codes, with those that refine them."""
        return self.codec.code_size(self.width(d)) + (
            self.refine.code_size(d) if self.refine else 0
        )

    def list_bytes(self, d: int, metric: str) -> int:
        """The memory of one empty list: its centroid, links, and table of distances."""
        table = self.codec.table_bytes() if self.by_residual and metric == "l2" else 0
        table *= table * self.lists <= _MOST_TABLE_BYTES
        return 4 * self.width(d) + 9 * LINKS * self.graph + table

    def memory(self, n: int, d: int, metric: str) -> int:
        """About the bytes that FAISS holds once it has read an index of `n` rows."""
        model = 4 * self.width(d) * d * (self.rotation in (FITTED, RANDOM))
        model += self.codec.model_bytes(self.width(d))
        row = self.code_size(d) + 8 * bool(self.lists)
        return model + self.lists * self.list_bytes(d, metric) + n * row

    def working_memory(self, d: int) -> int:
        """The bytes that a worker needs for the model, with its copies on the way and in FAISS."""
        weights = 8 * self.width(d) ** 2 * (self.codec.WEIGHS and self.width(d) <= MOST_DIMENSIONS)
        return 4 * (self.memory(0, d, "ip") + weights)

    def search_work(self, n: int, d: int, metric: str) -> float:
        """For a query among `n` rows, at the usual nprobe. See `SearchWork`."""
        work, lists = self.codec.search_work(self.width(d), metric), max(1, self.lists)
        finding = self.width(d) * (lists + d * bool(self.rotation))
        return finding + work.query + lists**0.5 * (work.list + work.row * n / lists)

    def check(self, n: int, d: int, metric: str = "l2") -> None:
        """Refuse what cannot be trained on `n` rows of `d` dimensions."""
        if fault := self.codec.fault(d, self.width(d), metric):
            raise InputError(f"{self}: {fault}")
        if self.scans_without_lists and self.codec.scanned_books > MOST_SCANNED_BOOKS:
            raise InputError(
                f"{self}: FAISS's fast scan overflows beyond {MOST_SCANNED_BOOKS} codebooks unless "
                "it has lists; put IVF1 or more lists before the code"
            )
        if self.rotation and max(d, self.width(d)) > MAX_ROTATED_DIMENSION:
            raise InputError(f"{self}: a rotation takes up to {MAX_ROTATED_DIMENSION:,} dimensions")
        for count, what in ((self.lists, "lists"), (self.codec.words, "codewords")):
            if n < count:
                raise InputError(
                    f"{self}: {count:,} {what} need as many training rows, and there are {n:,}; "
                    "train on more, or leave out --factory to have one chosen"
                )


def _unsupported(text: object) -> InputError:
    return InputError(
        f"the factory {text!r} is not supported. These are: "
        f"{'; '.join(kind.USAGE for kind in kinds())}. OPQm may be OPQm_d, and IVFn may be "
        f"IVFn_HNSW{LINKS}. Any without OPQ may begin with RR, RRd or HR, and any but Flat may "
        "end in RFlat or in Refine(…) around a scalar code"
    )
