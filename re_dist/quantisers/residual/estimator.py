"""`re_dist.RQ`."""

from dataclasses import KW_ONLY, dataclass

from re_dist.quantisers.estimator import Encoder
from re_dist.quantisers.residual.quantiser import RQQuantiser


@dataclass(eq=False, repr=False)
class RQ(Encoder):
    """Additive (residual) quantisation by residual expansion.

    A code picks one codeword from each of m codebooks, and their sum stands for the row. This
    leaves less error than `OPQ` in the same bytes, and takes much longer to train and to encode.
    Rows may have up to 8,192 dimensions. A setting that is `None` follows from the preset and the
    data.

    Args:
        m: The number of codebooks, which is the length of a code. It is at most 1,024.
        bits: From 4 to 8. Each codebook has 2^bits codewords.
        splits: Rotate the rows, cut them into this many parts, and give each part its share of the
            codebooks. It must divide m. More parts are quicker and leave a little more error. The
            default is the fewest parts of at most 2,048 codewords, with at most four codebooks in a
            part of over 256 dimensions. A part may have 8,192 codewords, and all parts together 2²⁷
            pairs of codewords.
        ordered: Keep the codebooks from coarse to fine, so that each prefix of a code is a good
            code too. The whole code then has a few percent more error. It cannot be given `splits`.
        init: It must stay `"auto"`. Each codebook starts as k-means on what the earlier ones leave.
        preset: `"fast"`, `"balanced"` or `"best"`. Each takes longer and ends at a lower error.
        steps: The number of expanded steps. 0 runs the plain alternating solver alone.
        mu0: μ at the first step, from 0.0001 to 1. A lower value pushes harder. The default is 0.5.
        max_iter: The most plain steps to take after the expanded ones.
        tol: The plain steps end when the error falls by less than this share, by default 10⁻⁶.
        metric: `"cosine"` quantises rows scaled to length 1, and refuses a zero row. `"l2"` and
            `"ip"` both quantise the rows as they are.
        sample: Train on this many rows, drawn from all over the input. The default is every row.
        search: `"exact"` has FAISS's beam search encode at every step, in place of `"auto"`'s
            compiled one.
        pure: Run the paper's algorithm alone, on every row and with each row's residual stored.
        random_state: As in `KMeans`.
        column: As in `KMeans`.
        workers: As in `KMeans`.
        address: As in `KMeans`.
        threads: As in `KMeans`.
        worker_memory: As in `KMeans`.
        verbose: As in `KMeans`.

    Attributes:
        codebooks_: The (m, 2^bits, d) codewords. Decoding needs nothing else.
        bases_: With S splits, the (S, d, d′/S) axes of the parts, where d′ is d rounded up to a
            multiple of S. Otherwise it is `None`.
        prefix_weights_: With `ordered`, the (m,) weights of the error after each codebook.
            Otherwise it is `None`.
        error_: The mean squared error of a training row.
        n_features_in_: d, the dimension of the rows.
        feature_names_in_: The names of the columns, if `X` was a data frame of numbers.
        n_iter_: The number of steps taken, both expanded and plain.
        report_: The settings, history and timings of the run, as in `report.json`.
    """

    _QUANTISER = RQQuantiser

    m: int = 8
    _: KW_ONLY
    bits: int = 8
    splits: int | None = None
    ordered: bool = False

    def _lengths(self, codebooks: int) -> range:
        return range(1 if self.report_["settings"]["ordered"] else codebooks, codebooks + 1)
