"""What product and additive codes share: a word from each of some books."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from re_dist.index.model.codecs.weighting.search import Weighs


@dataclass(frozen=True)
class Books(Weighs):
    """The codec has `bits` for each book, and a `scan` that is fs, fsr or nothing.

    Behind lists, FAISS's fast scan encodes the rows under fs, and their residuals under fsr.
    """

    if TYPE_CHECKING:

        @property
        def bits(self) -> int: ...

        @property
        def scan(self) -> str: ...

    @property
    def words(self) -> int:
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
