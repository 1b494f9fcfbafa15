"""`RQmxb` and `PRQsxmxb`: a codeword from each of m codebooks, which add up, in each of s parts."""

import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import faiss
import numpy as np

from re_dist.common.threads import each, spans
from re_dist.index.model.codecs.codebooks import CodebookCodec
from re_dist.index.model.codecs.protocol import Block, CodeTraining, SearchWork, TrainedCodec
from re_dist.index.model.codecs.weighting.choice import choose_correction, choose_weighting
from re_dist.index.model.codecs.weighting.search import Weighting, best_candidates
from re_dist.index.model.part import NUMBER, trained_array
from re_dist.index.model.queries import QuerySample
from re_dist.quantisers.opq.quantiser import MAX_ROTATED_DIMENSION
from re_dist.quantisers.residual import plan
from re_dist.quantisers.residual.encoder import FULL_EFFORT, Encoder, fill, side_by_side
from re_dist.quantisers.residual.quantiser import MOST_CODEBOOKS, RQQuantiser
from re_dist.vectors.normalisation import scale_for
from re_dist.vectors.search import one_thread, squared_norms

NORMS = {
    "": ("ST_decompress", 0),
    "none": ("ST_LUT_nonorm", 0),
    "float": ("ST_norm_float", 32),
    "qint8": ("ST_norm_qint8", 8),
    "qint4": ("ST_norm_qint4", 4),
    "cqint8": ("ST_norm_cqint8", 8),
    "cqint4": ("ST_norm_cqint4", 4),
    "rq2x4": ("ST_norm_rq2x4", 8),
    "lsq2x4": ("ST_norm_lsq2x4", 8),
}
"""FAISS's name for each way to store a row's squared length, and its bits."""
SCANNED_NORMS = ("rq2x4", "lsq2x4")
LENGTHS = (6, 8, 12, 16, 24, 32, 48, 64)
"""Dimensions to a codebook, in the automatic choice. With fewer, the gain on OPQ is small."""
NORM_ROWS, LEAST_NORMS = 10_000, 10_000
"""Rows that the stored lengths are fitted to. Fewer are repeated, or FAISS would print warnings."""
FAISS_BEAM = 32
"""For FAISS's own `add`. At its usual 5, codebooks that were fitted together lose a tenth more."""


@dataclass(frozen=True)
class Additive(CodebookCodec):
    """`splits` is 0 for RQ. `codebooks`: (S, m, K, d′/S).

    The three arrays on the `norm` are FAISS's own, for the stored lengths.
    """

    USAGE = (
        "RQmxb; PRQsxmxb; OPQs,IVFn,PRQsxmxb (with or without IVFn, and with a norm such as "
        "_Nqint8 or _Nfloat; for fast scan, xb is x4fs or x4fsr)"
    )

    splits: int
    norm: str = ""
    _: KW_ONLY
    codebooks: np.ndarray = trained_array(stored_as="books")
    norm_range: np.ndarray = trained_array()
    norm_levels: np.ndarray = trained_array()
    norm_tabs: np.ndarray = trained_array()

    @classmethod
    def parse(cls, text: str) -> Self | None:
        norm = "|".join(filter(None, NORMS))
        found = re.fullmatch(
            rf"(?:PRQ({NUMBER})x|RQ)({NUMBER})x([4-8])(fsr?)?(?:_N({norm}))?", text
        )
        if found is None or (found[4] and found[3] != "4"):
            return None
        return cls(int(found[2]), int(found[3]), found[4] or "", int(found[1] or 0), found[5] or "")

    def __str__(self) -> str:
        kind = f"PRQ{self.splits}x" if self.splits else "RQ"
        return f"{kind}{self.m}x{self.bits}{self.scan}" + f"_N{self.norm}" * bool(self.norm)

    @property
    def subspaces(self) -> int:
        return self.splits

    @property
    def scanned_codebooks(self) -> int:
        return self._count + NORMS[self.norm][1] // 4

    def code_size(self, d: int) -> int:
        return -(-(self._count * self.bits + NORMS[self.norm][1]) // 8)

    def model_bytes(self, d: int) -> int:
        """FAISS also holds the products of the codewords of each pair of codebooks."""
        return 4 * self.m * self.codewords * (d + self._count * self.codewords // 2)

    def search_work(self, d: int, metric: str) -> SearchWork:
        """FAISS makes its tables again for each list, and slowly."""
        return SearchWork(0, 0.2 * self.m * self.codewords * d, 2 * self._count)

    def fault(self, d: int, dims: int, metric: str) -> str | None:
        parts = self.splits or 1
        if max(d, dims) > MAX_ROTATED_DIMENSION or self._count > MOST_CODEBOOKS:
            return (
                f"RQ takes up to {MAX_ROTATED_DIMENSION:,} dimensions "
                f"and {MOST_CODEBOOKS:,} codebooks"
            )
        if dims % parts:
            padded = -(-dims // parts) * parts
            return f"{parts} parts do not divide {dims} dimensions; begin with OPQ{parts}_{padded}"
        if not plan.fits(self._count, self.codewords, parts):
            more = [s for s in plan.splits_that_fit(self._count, self.codewords, dims) if s > parts]
            remedy = (
                f"PRQ{more[0]}x{self._count // more[0]}x{self.bits}" if more else "fewer codebooks"
            )
            return f"these are too many codewords to fit together; use {remedy}"
        if metric == "l2" and (
            self.norm == "none" or (self.scan and self.norm not in SCANNED_NORMS)
        ):
            return f"under l2 this needs a norm, such as _N{'rq2x4' if self.scan else 'qint8'}"
        if metric != "l2" and self.scan and self.norm not in ("", "none"):
            return f"under {metric}, fast scan takes no norm; leave out _N{self.norm}"
        return None

    def train(self, training: CodeTraining) -> TrainedCodec:
        rotates, what = training.rotates, f"{self._count} additive codebooks on {training.seen}"
        training.job.say(f"training {what}")
        shape = {"m": self._count, "bits": self.bits, "splits": self.splits or 1}
        model = training.fit(RQQuantiser, **shape, rotate=rotates, dims=training.dims)
        codec = replace(self, codebooks=np.ascontiguousarray(model.in_parts(model.codebooks), "f"))
        if not rotates:
            return TrainedCodec(codec)
        return TrainedCodec(codec, np.eye(model.d) if model.bases is None else model.rotation)

    def for_search(self, held: QuerySample, block: Block) -> tuple[Self, dict[str, Any]]:
        cuts, targets = spans(len(block.lists), 1024), block.targets
        found = each(lambda at: self._candidates(targets[at], FULL_EFFORT.width), cuts)

        def errors(weighting: Weighting | None) -> np.ndarray:
            def chosen(i: int) -> np.ndarray:
                if weighting is None:
                    return side_by_side(found[i])
                at = cuts[i]
                return best_candidates(
                    weighting, self.codebooks, found[i], block.points[at], targets[at]
                )

            return targets - self._decode(np.concatenate(each(chosen, range(len(cuts)))))

        if held.metric == "l2" and NORMS[self.norm][1]:
            weighting, report = choose_correction(held, targets, errors(None))
        else:
            weighting, report = choose_weighting(held, targets, errors)
        return replace(self, weighting=weighting), report

    def calibrated(self, block: Callable[[int], Block]) -> Self:
        """FAISS's own training of the stored lengths, on the codes of a sample."""
        if not self._quantises_norms:
            return self
        some = block(NORM_ROWS)
        cuts = spans(len(some.lists), 1024)
        parts = [replace(some, points=some.points[at], lists=some.lists[at]) for at in cuts]
        norms = np.concatenate(each(lambda part: self._codes_and_norms(part)[1], parts))
        norms = np.resize(norms, max(len(norms), LEAST_NORMS))
        quantizer = faiss.ResidualQuantizer(1, 1, 4, self._search_type(faiss.METRIC_L2))
        with one_thread():
            quantizer.train_norm(len(norms), faiss.swig_ptr(norms))
        return self._with_norms_of(quantizer)

    def encode(self, block: Block) -> np.ndarray:
        (codes, norms), core = self._codes_and_norms(block), block.core()
        codes, packed = codes.astype(np.int32), np.zeros((len(codes), core.code_size), np.uint8)
        pointers = faiss.swig_ptr(codes), faiss.swig_ptr(packed)
        with one_thread():
            _quantizer(core).pack_codes(len(codes), *pointers, -1, faiss.swig_ptr(norms))
        return packed

    def nearest_values(self, block: Block) -> np.ndarray:
        return self._decode(side_by_side(self._candidates(block.targets, 1)))

    def to_faiss(self, d: int, metric: int, quantiser: Any) -> Any:
        name = "Index" + "IVF" * (quantiser is not None) + "Product" * bool(self.splits)
        coarse = (d,) if quantiser is None else (quantiser, d, quantiser.ntotal)
        shape = (self.splits, self.m, self.bits) if self.splits else (self.m, self.bits)
        kind = getattr(faiss, name + "ResidualQuantizer" + "FastScan" * bool(self.scan))
        core = kind(*coarse, *shape, metric, self._search_type(metric))
        whole, unscaled = _quantizer(core), self.unscaled_codebooks
        for s, codebooks in enumerate(unscaled):
            part = whole
            if self.splits:
                part = faiss.downcast_Quantizer(whole.subquantizer(s))  # type: ignore[attr-defined]
            fill(part, codebooks)
            part.max_beam_size = FAISS_BEAM
        fill(whole, unscaled)
        if self.norm_range is not None:
            whole.norm_min, whole.norm_max = self.norm_range.tolist()
            if self.norm_levels.size:
                whole.qnorm.add(self.norm_levels[:, None])
            faiss.copy_array_to_vector(self.norm_tabs, whole.norm_tabs)
        return core

    def from_faiss(self, core: Any) -> Self:
        codewords = faiss.vector_to_array(_quantizer(core).codebooks)
        codec = replace(
            self, codebooks=codewords.reshape(self.splits or 1, self.m, self.codewords, -1)
        )
        return codec._with_norms_of(_quantizer(core)) if self._quantises_norms else codec

    @property
    def _count(self) -> int:
        return (self.splits or 1) * self.m

    @property
    def _quantises_norms(self) -> bool:
        return NORMS[self.norm][1] not in (0, 32)

    @cached_property
    def _encoder(self) -> tuple[float, Encoder]:
        scale = scale_for(float(np.abs(self.codebooks).max()), self.codebooks.dtype)
        return scale, Encoder(self.codebooks * scale, np.ones(self.m))

    def _candidates(self, targets: np.ndarray, count: int) -> np.ndarray:
        scale, encoder = self._encoder
        return encoder(targets * scale, FULL_EFFORT, count=count)

    def _codes_and_norms(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Fast scan stores the squared length of the whole row, and the others its residual's."""
        points, targets, weighting = block.points, block.targets, self.weighting
        corrects = weighting is not None and not weighting.spread.size
        if weighting is None or corrects:
            codes = side_by_side(self._candidates(targets, 1))
        else:
            found = self._candidates(targets, FULL_EFFORT.width)
            codes = best_candidates(weighting, self.codebooks, found, points, targets)
        decoded = self._decode(codes)
        norms = squared_norms(decoded + (points - targets) if self.scan else decoded)
        if weighting is not None and corrects:
            norms += weighting.corrections(points, targets, targets - decoded)
        return codes, norms

    def _decode(self, codes: np.ndarray) -> np.ndarray:
        codewords = self.codebooks.reshape(self._count, self.codewords, -1)
        parts = (
            sum(codewords[j, codes[:, j]] for j in range(s, s + self.m))
            for s in range(0, self._count, self.m)
        )
        return np.hstack(list(parts))

    def _search_type(self, metric: int) -> int:
        norm = self.norm or ("" if metric == faiss.METRIC_L2 else "none")
        return getattr(faiss.AdditiveQuantizer, NORMS[norm][0])

    def _with_norms_of(self, quantizer: Any) -> Self:
        return replace(
            self,
            norm_range=np.array([quantizer.norm_min, quantizer.norm_max], np.float32),
            norm_levels=faiss.vector_to_array(quantizer.qnorm.codes).view(np.float32),
            norm_tabs=faiss.vector_to_array(quantizer.norm_tabs),
        )


def _quantizer(core: Any) -> Any:
    return core.prq if hasattr(core, "prq") else core.rq
