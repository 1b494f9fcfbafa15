"""What product and additive codes share: a codeword from each of some codebooks."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

import numpy as np

from re_dist.common.arrays import Arrays, from_arrays, to_arrays
from re_dist.index.model.codecs.protocol import Codec
from re_dist.index.model.codecs.weighting.search import Weighting
from re_dist.index.model.part import as_float32, trained_array
from re_dist.index.model.query_metric import in_subspaces


@dataclass(frozen=True)
class CodebookCodec(Codec):
    """`m` codebooks of so many `bits`, whose codes may be chosen under a `weighting`.

    `scan` is fs, fsr or nothing. Behind lists, FAISS's fast scan encodes the rows under fs, and
    their residuals under fsr.

    With a `scaling`, one matrix for each subspace, its codebooks and weighting are for rows times
    that. FAISS gets codebooks for the rows as they are, so it needs no transform.
    """

    WEIGHS = True

    m: int
    bits: int
    scan: str
    _: KW_ONLY
    weighting: Weighting | None = field(default=None, compare=False, repr=False)
    codebooks: np.ndarray = trained_array()
    scaling: np.ndarray = trained_array(stored_as="code_scaling")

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

    def scaled(self, points: np.ndarray) -> np.ndarray:
        return points if self.scaling is None else in_subspaces(points, self.scaling)

    def scaled_queries(self, queries: np.ndarray) -> np.ndarray:
        return queries if self.scaling is None else in_subspaces(queries, self._inverse)

    @property
    def unscaled_codebooks(self) -> np.ndarray:
        if self.scaling is None:
            return self.codebooks
        codewords = self.codebooks.reshape(len(self.scaling), -1, self.codebooks.shape[-1])
        return as_float32(codewords @ self._inverse).reshape(self.codebooks.shape)

    @property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.scaling.astype(np.float64))

    def encoder_arrays(self) -> Arrays:
        arrays = to_arrays(self.weighting) if self.weighting else {}
        if self.scaling is None:
            return arrays
        # FAISS's codebooks would be these only up to rounding.
        own = (pair for pair in self._trained().items() if pair[1] in ("codebooks", "scaling"))
        return arrays | {key: getattr(self, name) for key, name in own}

    def having(self, arrays: Arrays) -> Self:
        weighs = arrays.keys() & Weighting.__dataclass_fields__
        weighting = from_arrays(Weighting, arrays) if weighs else None
        return replace(super().having(arrays), weighting=weighting)
