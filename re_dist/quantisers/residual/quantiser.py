"""Additive quantisation as a quantiser: its settings, its limits and its run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from re_dist.common.checks import require_whole
from re_dist.engine.table import ShardedTable
from re_dist.errors import Arg, BadSetting
from re_dist.io.rows import Rows
from re_dist.quantisers.opq.quantiser import require_codebooks_fit
from re_dist.quantisers.opq.start import Trials
from re_dist.quantisers.protocol import Memory, Quantiser, Setup, TrainingRun
from re_dist.quantisers.residual import plan as plans
from re_dist.quantisers.residual import prefixes
from re_dist.quantisers.residual.model import AdditiveQuantiser
from re_dist.quantisers.residual.plan import RQPlan
from re_dist.quantisers.residual.start import greedy
from re_dist.quantisers.residual.step import Parameters, RQProblem
from re_dist.vectors.expansion import DEPTH
from re_dist.vectors.simd.lanes import padded

MOST_CODEBOOKS = 1024
POOL_ROWS = 16_384
"""The driver finds the start from these. More give a better one, which the steps soon match."""


@dataclass(frozen=True, kw_only=True)
class RQQuantiser(Quantiser[RQPlan]):
    """Without `rotate`, the parts are runs of the rows' own dimensions. `dims` pads them."""

    COMMAND = "rq"
    MODEL = AdditiveQuantiser

    m: int
    bits: int = 8
    splits: int | None = None
    ordered: bool = False
    rotate: bool = True
    dims: int | None = None

    def __post_init__(self) -> None:
        require_whole("m", self.m, 1, MOST_CODEBOOKS)
        require_whole("bits", self.bits, 4, 8)
        object.__setattr__(self, "ordered", bool(self.ordered))
        if self.splits is not None:
            require_whole("splits", self.splits, 1, self.m)
            if self.m % self.splits:
                raise BadSetting(
                    Arg("splits", self.splits) + f" does not divide the {self.m} codebooks"
                )
            if self.ordered and self.splits > 1:
                raise BadSetting(
                    "ordered codebooks each see the whole row", "leave out " + Arg("splits")
                )
        if not isinstance(self.init, str):
            raise BadSetting("rq always starts greedily", "leave " + Arg("init") + " at auto")
        super().__post_init__()

    def check(self, n: int, d: int) -> None:
        size, splits = 2**self.bits, self._splits(d)
        require_codebooks_fit(self, size, n, d)
        if splits > max(d, self.dims or 0):
            raise BadSetting(
                Arg("splits", splits) + f" is more than the {d} dimensions", "lower it"
            )
        if not plans.fits(self.m, size, splits):
            more = [s for s in plans.splits_that_fit(self.m, size, d) if s > splits]
            lower = "lower " + Arg("m") + " or " + Arg("bits")
            remedy = "use " + Arg("splits", more[0]) if more and not self.ordered else lower
            raise BadSetting(
                f"{self.m // splits} codebooks of {size} codewords in each of {splits} parts are "
                f"too many to fit together: the limits are {plans.MOST_CODEWORDS:,} codewords a "
                f"part and {plans.MOST_PAIRS:,} pairs of codewords in all",
                remedy,
            )

    def plan(self, n: int, d: int) -> RQPlan:
        return plans.plan_for(self, self._splits(d), n)

    def memory(self, plan: RQPlan, rows: Rows, threads: int) -> Memory:
        codewords = self.m * 2**self.bits
        pairs, width = codewords * codewords // plan.splits, rows.d + 16 * plan.splits
        # Each thread has its own sums, and the worker holds the tables and three more sums.
        sums = 4 * pairs + 8 * codewords * width // plan.splits
        tables = sums * (threads + 4) + 16 * codewords * rows.d
        return Memory(tables, DEPTH * self.m + plan.stores_residuals * 4 * width)

    def runs(self, setup: Setup[RQPlan]) -> Iterator[TrainingRun]:
        plan, n, size = setup.plan, setup.table.n, 2**self.bits

        def start() -> Parameters:
            pool = setup.pool(POOL_ROWS, self.seed)
            shape = plan.splits, self.m // plan.splits, size
            return greedy(pool, self._rotation(pool, plan.splits), shape, self.ordered, self.seed)

        first = setup.job.once(f"{setup.stage}-start", start, Parameters)
        early = RQProblem(
            plan, setup.stats.normalisation, plan.early_rows, self.seed, remembers=True
        )
        late = replace(early, n=n, remembers=False) if plan.early_rows < n else early
        yield TrainingRun("", late, first, early)

    def describe(self, table: ShardedTable, model: AdditiveQuantiser) -> dict[str, Any]:
        return {"prefixes": prefixes.describe(table, model)} if self.ordered else {}

    def _splits(self, d: int) -> int:
        return self.splits or (1 if self.ordered else plans.usual_splits(self.m, 2**self.bits, d))

    def _rotation(self, pool: np.ndarray, splits: int) -> np.ndarray | None:
        """OPQ's start, which shares the variance out among the parts unless the axes do better."""
        d = pool.shape[1]
        dims = self.dims or padded(d, splits)
        if splits == 1 and dims == d:
            return None
        if not self.rotate:
            return np.eye(d, dims)
        start = Trials(pool, splits, min(256, 2**self.bits), self.seed).start("auto", dims)
        assert start.basis is not None
        return start.basis @ start.parameters.rotation
