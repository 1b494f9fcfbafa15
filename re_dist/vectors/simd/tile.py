"""The register-blocked search: sixteen rows, one to a lane, against a list of centroids.

With rows across the lanes, centroids are read where they lie, so a candidate list needs no
packing, and the arg-min needs no step across lanes. A row's result never depends on its lane.
"""

from typing import Any

from re_dist.native import inlined, intrinsics_of
from re_dist.vectors.simd.lanes import LANES

GROUP = 8
"""Candidate lists are padded to a multiple of this, with an infinite bias."""

_intrinsic = intrinsics_of("re_dist.vectors.simd.ir.tile")
lowest_scores, transpose_square = map(_intrinsic, ("lowest_scores", "transpose_square"))


@inlined
def transpose(rows: Any, first: int, tile: Any) -> None:
    """tile: (width, 16) ← rows[first : first + 16]: (16, width), of any 32-bit type."""
    width = rows.shape[1]
    for at in range(0, width, LANES):
        transpose_square(rows, first * width + at, width, tile, at * LANES, LANES)
