"""The FAISS factory strings that can be built: their grammar, limits and sizes."""

import re
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Self

from re_dist.common.checks import require_whole
from re_dist.errors import Arg, BadSetting
from re_dist.index.model.coarse.flat import FlatLists
from re_dist.index.model.coarse.none import NoLists
from re_dist.index.model.coarse.protocol import PRODUCT_WORK, Coarse
from re_dist.index.model.codecs.protocol import Codec
from re_dist.index.model.codecs.weighting.choice import MOST_DIMENSIONS
from re_dist.index.model.part import kinds, parsed
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.model.transforms.protocol import Transform
from re_dist.index.model.transforms.rotations import Rotation
from re_dist.index.model.versions import require_supported
from re_dist.quantisers.kmeans.quantiser import MAX_CLUSTERS

MOST_SCANNED_CODEBOOKS, MOST_SCANNED_ROWS = 257, 2**31 - 1
"""Without lists, FAISS's fast scan adds a byte a codebook in 16 bits, and numbers rows in 32."""
CANDIDATE_WORK = 190  # nanoseconds to select a row for refining and to fetch it

_MOST_TABLE_BYTES = 1 << 31  # FAISS does without a larger precomputed table
_GRAMMAR = re.compile(r"(?P<parts>.+?)(?:,R(?P<flat>Flat)|,Refine\((?P<refine>[^,]+)\))?")


@dataclass(frozen=True, kw_only=True)
class Factory:
    """An index's four parts, in the order of the string. Only the last transform may rotate."""

    transforms: tuple[Transform, ...] = ()
    coarse: Coarse = field(default_factory=NoLists)
    codec: Codec
    refine: Codec | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        found = _GRAMMAR.fullmatch("".join(text.split())) if isinstance(text, str) else None
        if found is None:
            raise _unsupported(text)
        *names, code = found["parts"].split(",")
        codec, coarse = parsed(Codec, code), parsed(Coarse, names[-1]) if names else None
        transforms = tuple(parsed(Transform, name) for name in (names[:-1] if coarse else names))
        refine = parsed(Codec, refining) if (refining := found["flat"] or found["refine"]) else None
        if (
            codec is None
            or (codec.needs_lists and not coarse)
            or not all(transform and transform.suits(codec) for transform in transforms)
            or len(set(map(type, transforms))) < len(transforms)  # their arrays would share names
            or any(isinstance(transform, Rotation) for transform in transforms[:-1])
            or (refining and (codec.LOSSLESS or refine is None or not refine.REFINES))
        ):
            raise _unsupported(text)
        require_supported(found[0])
        if coarse:
            require_whole(f"{text}: the number of lists", coarse.lists, 1, MAX_CLUSTERS)
        coarse = coarse or (FlatLists(1) if codec.ONE_LIST else NoLists())
        return cls(transforms=transforms, coarse=coarse, codec=codec, refine=refine)

    def __str__(self) -> str:
        refine = self.refine and ("RFlat" if self.refine.LOSSLESS else f"Refine({self.refine})")
        parts = map(str, (*self.transforms, self.coarse, self.codec, refine or ""))
        return ",".join(filter(None, parts))

    @property
    def lists(self) -> int:
        """0 with no IVF."""
        return self.coarse.lists

    @property
    def rotation(self) -> Rotation | None:
        return next((each for each in self.transforms if isinstance(each, Rotation)), None)

    @property
    def by_residual(self) -> bool:
        return bool(self.lists) and self.codec.by_residual

    @property
    def holds_ids(self) -> bool:
        """Whether ids lie beside the codes. Otherwise a search finds positions."""
        return bool(self.lists) and not self.refine

    @property
    def keeps_vectors(self) -> bool:
        """Whether the rows can be read back, but for their centre, in float32 or rounded to bytes.

        Transformed rows do not count: they may lack dimensions, and their rounding breaks ties.
        """
        if self.refine:
            return str(self.refine) in ("Flat", "SQ8")
        return self.codec.LOSSLESS and not self.transforms

    @property
    def takes_negative_ids(self) -> bool:
        return self.codec.SCANS_NEGATIVE_IDS or not (self.holds_ids and self.codec.fast_scan)

    @property
    def scans_without_lists(self) -> bool:
        return self.codec.fast_scan and not self.lists

    @property
    def can_stay_on_disk(self) -> bool:
        return self.holds_ids and not self.codec.fast_scan

    def width(self, d: int) -> int:
        """The dimensions after the transforms."""
        return self._widths(d)[-1]

    def with_widths(self, d: int) -> list[tuple[Transform, int]]:
        """Each transform, and the dimensions that reach it."""
        return list(zip(self.transforms, self._widths(d), strict=False))

    def keeps_distances(self, d: int) -> bool:
        return all(transform.keeps_distances(width) for transform, width in self.with_widths(d))

    def may_weigh(self, d: int) -> bool:
        """Whether its codes can be chosen for search."""
        return self.codec.WEIGHS and self.width(d) <= MOST_DIMENSIONS

    def code_size(self, d: int) -> int:
        """The bytes of a row's codes, with those that refine them."""
        refining = self.refine.code_size(d) if self.refine else 0
        return self.codec.code_size(self.width(d)) + refining

    def list_bytes(self, d: int, metric: str) -> int:
        """The memory of one empty list: the coarse quantiser's share, and a table of distances."""
        table = self.codec.table_bytes() if self.by_residual and metric == "l2" else 0
        table *= table * self.lists <= _MOST_TABLE_BYTES
        return self.coarse.list_bytes(self.width(d)) + table

    def memory(self, n: int, d: int, metric: str) -> int:
        """About the bytes that FAISS holds once it has read an index of `n` rows."""
        model = sum(transform.model_bytes(width) for transform, width in self.with_widths(d))
        model += self.codec.model_bytes(self.width(d))
        row = self.code_size(d) + 8 * bool(self.lists)
        return model + self.lists * self.list_bytes(d, metric) + n * row

    def working_memory(self, d: int) -> int:
        """The bytes that a worker needs for the model, with its copies on the way and in FAISS."""
        return 4 * (self.memory(0, d, "ip") + 8 * self.width(d) ** 2 * self.may_weigh(d))

    def search_work(
        self, d: int, metric: str, settings: SearchSettings, k: int, scanned: float
    ) -> float:
        """About the microseconds of a query for `k` rows that has `scanned` so many of a file."""
        code = self.codec.search_work(self.width(d), metric)
        work = PRODUCT_WORK * sum(width * each.width(width) for each, width in self.with_widths(d))
        work += self.coarse.search_work(self.width(d), settings)
        work += code.query + code.list * max(1, settings.nprobe) + code.row * scanned
        if self.refine:
            rerank = CANDIDATE_WORK + self.refine.search_work(d, metric).row
            work += rerank * min(k * settings.k_factor, scanned)
        return work / 1000

    def check(self, n: int, d: int, metric: str = "l2") -> None:
        """Refuse what cannot be trained on `n` rows of `d` dimensions."""
        faults = [each.fault(width, metric, self.codec) for each, width in self.with_widths(d)]
        for fault in filter(None, [*faults, self.codec.fault(d, self.width(d), metric)]):
            raise BadSetting(f"{self}: {fault}")
        if self.scans_without_lists and self.codec.scanned_codebooks > MOST_SCANNED_CODEBOOKS:
            raise BadSetting(
                f"{self}: FAISS's fast scan overflows beyond {MOST_SCANNED_CODEBOOKS} codebooks "
                "unless it has lists",
                "put IVF1 or more lists before the code",
            )
        for count, what in ((self.lists, "lists"), (self.codec.codewords, "codewords")):
            if n < count:
                raise BadSetting(
                    f"{self}: {count:,} {what} need as many training rows, and there are {n:,}",
                    "train on more",
                    "leave out " + Arg("factory") + " to have one chosen",
                )

    def _widths(self, d: int) -> list[int]:
        return list(accumulate(self.transforms, lambda width, each: each.width(width), initial=d))


def _unsupported(text: object) -> BadSetting:
    codes = "; ".join(kind.USAGE for kind in kinds(Codec))
    others = "; ".join(kind.USAGE for kind in kinds(Coarse) + kinds(Transform))
    return BadSetting(
        f"the factory {text!r} is not supported. These are: {codes}. In those, {others}. "
        "Any but Flat may end in RFlat or in Refine(…) around a scalar code"
    )
