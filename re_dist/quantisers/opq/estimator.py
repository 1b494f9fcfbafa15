"""`re_dist.OPQ`."""

from dataclasses import KW_ONLY, dataclass

from re_dist.quantisers.estimator import Encoder
from re_dist.quantisers.opq.quantiser import OPQQuantiser


@dataclass(eq=False, repr=False)
class OPQ(Encoder):
    """Optimised product quantisation by residual expansion. X is an array, a frame, or paths.

    The parameters are the flags of `re-dist opq`, and docs/python.md lists them. After `fit`:

    - `rotation_`: (d, d′) and `codebooks_`: (m, 2^bits, d′/m), which quantise `X @ rotation_`.
    - `error_`: the mean squared error a row; `n_iter_`; and `report_`, as in report.json.
    """

    _QUANTISER = OPQQuantiser

    m: int = 8
    _: KW_ONLY
    bits: int = 8
    rotate: bool = True
