"""`re_dist.RQ`."""

from dataclasses import KW_ONLY, dataclass

from re_dist.quantisers.estimator import Encoder
from re_dist.quantisers.residual.quantiser import RQQuantiser


@dataclass(eq=False, repr=False)
class RQ(Encoder):
    """Additive quantisation by residual expansion. X is an array, a frame, or paths.

    The parameters are the flags of `re-dist rq`, and docs/python.md lists them. After `fit`:

    - `codebooks_`: (m, 2^bits, d). A row is the sum of one word from each book.
    - `error_`: the mean squared error a row; `n_iter_`; and `report_`, as in report.json.
    """

    _QUANTISER = RQQuantiser

    m: int = 8
    _: KW_ONLY
    bits: int = 8
    splits: int | None = None
    ordered: bool = False

    def _lengths(self, books: int) -> range:
        return range(1 if self.report_["settings"]["ordered"] else books, books + 1)
