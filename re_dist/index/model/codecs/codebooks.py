"""What product and additive codes share: a codeword from each of some codebooks."""

from dataclasses import dataclass, field, replace
from typing import Self

from re_dist.common.arrays import Arrays, from_arrays, to_arrays
from re_dist.index.model.codecs.protocol import Codec
from re_dist.index.model.codecs.weighting.search import Weighting


@dataclass(frozen=True)
class CodebookCodec(Codec):
    """`m` codebooks of so many `bits`, whose codes may be chosen under a `weighting`.

    `scan` is fs, fsr or nothing. Behind lists, FAISS's fast scan encodes the rows under fs, and
    their residuals under fsr.
    """

    WEIGHS = True

    m: int
    bits: int
    scan: str
    weighting: Weighting | None = field(default=None, compare=False, repr=False, kw_only=True)

    @property
    def codewords(self) -> int:
        return 2**self.bits

    @property
    def needs_lists(self) -> bool:
        return self.scan == "fsr"

    @property
    def by_residual(self) -> bool:
        return self.scan != "fs"

    @property
    def fast_scan(self) -> bool:
        return bool(self.scan)

    def encoder_arrays(self) -> Arrays:
        return to_arrays(self.weighting) if self.weighting else {}

    def having(self, arrays: Arrays) -> Self:
        weighs = arrays.keys() & Weighting.__dataclass_fields__
        weighting = from_arrays(Weighting, arrays) if weighs else None
        return replace(super().having(arrays), weighting=weighting)
