"""`re_dist.OPQ`."""

from dataclasses import KW_ONLY, dataclass

from re_dist.quantisers.estimator import Encoder
from re_dist.quantisers.opq.quantiser import OPQQuantiser


@dataclass(eq=False, repr=False)
class OPQ(Encoder):
    """Optimised product quantisation (OPQ) by residual expansion.

    It rotates a row, cuts it into m subspaces, and replaces each piece by the number of the
    nearest codeword in that subspace's codebook. Rows may have up to 8,192 dimensions. Below, d′ is
    their dimension d rounded up to a multiple of m. A setting that is `None` follows from the
    preset and the size of the data.

    Args:
        m: The number of subspaces, which is the length of a code. It is at most d.
        bits: From 4 to 8. Each codebook has 2^bits codewords.
        rotate: If false, the starting rotation is kept, which by default gives plain PQ.
        init: The starting rotation. `"identity"` is none, `"parametric"` shares the variance out
            among the subspaces, and `"auto"` keeps the better of those two in a short trial. It may
            also be `"random"`, or a (d, d′) array with orthonormal rows.
        preset: `"fast"`, `"balanced"` or `"best"`. Each takes longer and ends at a lower error.
        steps: The number of expanded steps. 0 runs the plain alternating solver alone.
        mu0: μ at the first step, from 0.0001 to 1. A lower value pushes harder. The default is 0.5.
        max_iter: The most plain steps to take after the expanded ones.
        tol: The plain steps end when the error falls by less than this share, by default 10⁻⁶.
        metric: `"cosine"` quantises rows scaled to length 1, and refuses a zero row. `"l2"` and
            `"ip"` both quantise the rows as they are.
        sample: Train on this many rows, drawn from all over the input. The default is every row.
        search: `"exact"` has FAISS find the nearest codewords at every step, in place of `"auto"`'s
            compiled search.
        pure: Run the paper's algorithm alone, on every row and with each row's residual stored.
        random_state: As in `KMeans`.
        column: As in `KMeans`.
        workers: As in `KMeans`.
        address: As in `KMeans`.
        threads: As in `KMeans`.
        worker_memory: As in `KMeans`.
        verbose: As in `KMeans`.

    Attributes:
        rotation_: A (d, d′) matrix with orthonormal rows. FAISS's `OPQMatrix.A` is its transpose.
        codebooks_: The (m, 2^bits, d′/m) codewords, which quantise `X @ rotation_` with nothing
            else applied. Both arrays are float64 if the rows are, and otherwise float32.
        error_: The mean squared error of a training row.
        n_features_in_: d, the dimension of the rows.
        feature_names_in_: The names of the columns, if `X` was a data frame of numbers.
        n_iter_: The number of steps taken, both expanded and plain.
        report_: The settings, history and timings of the run, as in `report.json`.
    """

    _QUANTISER = OPQQuantiser

    m: int = 8
    _: KW_ONLY
    bits: int = 8
    rotate: bool = True
