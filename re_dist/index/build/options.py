"""What the automatic choice is asked for, and the factories that it may take."""

from dataclasses import dataclass, replace
from typing import Self

from re_dist.index.model.coarse.protocol import Coarse
from re_dist.index.model.codecs.flat import Flat
from re_dist.index.model.codecs.protocol import Codec
from re_dist.index.model.codecs.scalar import Scalar
from re_dist.index.model.factory import Factory
from re_dist.index.model.part import kinds
from re_dist.index.model.queries import TOP
from re_dist.index.model.versions import OLDEST, Version, lacking, oldest_reader, parse_version
from re_dist.index.settings import IndexSettings
from re_dist.quantisers.kmeans.quantiser import MAX_CLUSTERS

DEFAULT_MEMORY, DEFAULT_RECALL = 2 * 10**9, 0.95
FEW_ROWS = 5000
"""Up to this, a full scan takes about as long as finding the lists."""
ROWS_A_LIST = 40
"""The fewest training rows that place a centroid well."""
REFINEMENTS = (None, Scalar("SQ4"), Scalar("SQ6"), Scalar("SQ8"), Flat())


@dataclass(frozen=True)
class Wish:
    """An index of `n` rows with a `recall` at the depth `k`, which the user may have `stated`."""

    n: int
    training_rows: int
    d: int
    metric: str = "l2"
    memory: int = DEFAULT_MEMORY
    recall: float = DEFAULT_RECALL
    stated: bool = False
    k: int = TOP
    oldest_faiss: Version = OLDEST
    shards: int = 1

    @classmethod
    def of(cls, settings: IndexSettings, n: int, training_rows: int, d: int) -> Self:
        return cls(
            n,
            training_rows,
            d,
            metric=settings.metric or "l2",
            memory=settings.memory_bytes or DEFAULT_MEMORY,
            recall=settings.target_recall or DEFAULT_RECALL,
            stated=settings.target_recall is not None,
            k=settings.k or TOP,
            oldest_faiss=parse_version(settings.oldest_faiss) if settings.oldest_faiss else OLDEST,
            shards=settings.shards or 1,
        )

    def need(self, factory: Factory) -> int:
        """Its memory, with a copy of the model in each shard."""
        copies = (self.shards - 1) * factory.memory(0, self.d, self.metric)
        return factory.memory(self.n, self.d, self.metric) + copies

    def fits(self, factory: Factory) -> bool:
        return self.need(factory) <= self.memory


def options(wish: Wish) -> list[Factory]:
    """Every code with every refinement, the longest first, with one list."""
    d, texts = wish.d, list[str]()
    for kind in kinds(Codec):
        texts += [text.format("IVF1") for text in kind.choices(d, wish.training_rows, wish.metric)]
    codes = [
        Factory.parse(t) for t in texts if not lacking(t) and oldest_reader(t) <= wish.oldest_faiss
    ]
    refined = [
        replace(code, refine=refine)
        for code in codes
        for refine in (REFINEMENTS if code.codec.fast_scan else [None])
    ]
    return sorted(refined, key=lambda each: (not each.codec.LOSSLESS, -each.code_size(d)))


def with_lists(wish: Wish, code: Factory) -> list[Factory]:
    """With each power of two that the rows allow. Centroids may take a quarter of the memory."""
    affordable = wish.memory // 4 // (wish.shards * code.list_bytes(wish.d, wish.metric))
    most = min(wish.training_rows // ROWS_A_LIST, wish.n // ROWS_A_LIST, affordable, MAX_CLUSTERS)
    counts = [1 << power for power in range(most.bit_length() * (wish.n > FEW_ROWS) or 1)]
    coarse = sorted(kinds(Coarse), key=lambda kind: -kind.CHOSEN_FROM)
    return [
        replace(code, coarse=next(kind for kind in coarse if lists >= kind.CHOSEN_FROM)(lists))
        for lists in counts
    ]


def allowed(wish: Wish) -> list[Factory]:
    """The options that fit in the memory, or if none does, those that can stay on disk.

    Where the vectors would fit as they are, an index must keep them, so that it can be evaluated.
    """
    every = options(wish)
    if wish.fits(every[0]):
        every = [each for each in every if each.keeps_vectors]
    return [*filter(wish.fits, every)] or [each for each in every if each.can_stay_on_disk]


def longest(wish: Wish) -> Factory:
    """The longest code that fits and needs no refinement, or else one of a byte a dimension."""
    fitting = (each for each in options(wish) if wish.fits(each) and each.can_stay_on_disk)
    return next(fitting, Factory.parse("IVF1,SQ8"))
