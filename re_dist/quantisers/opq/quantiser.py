"""PQ and OPQ as a quantiser: its settings, its limits and its runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from re_dist.common.checks import require_whole
from re_dist.errors import Arg, BadSetting, InputError
from re_dist.io.rows import Rows
from re_dist.quantisers.opq.model import ProductQuantiser
from re_dist.quantisers.opq.plan import OPQPlan, plan_for
from re_dist.quantisers.opq.procrustes import MOST_CELLS
from re_dist.quantisers.opq.start import Start, Trials
from re_dist.quantisers.opq.step import OPQProblem
from re_dist.quantisers.protocol import Memory, Quantiser, Setup, TrainingRun
from re_dist.vectors.expansion import DEPTH
from re_dist.vectors.rotations import nearest_rotation
from re_dist.vectors.simd.lanes import padded

MAX_ROTATED_DIMENSION = 8192
POOL_ROWS = 16_384
"""The driver finds principal axes from these. More find the minor ones better."""


@dataclass(frozen=True, kw_only=True)
class OPQQuantiser(Quantiser[OPQPlan]):
    """`dims` is d′ where it is not d padded: fewer project onto the leading principal axes."""

    COMMAND = "opq"
    MODEL = ProductQuantiser
    STARTS = ("auto", "identity", "parametric", "random")

    m: int
    bits: int = 8
    rotate: bool = True
    dims: int | None = None

    def __post_init__(self) -> None:
        require_whole("m", self.m, 1, MAX_ROTATED_DIMENSION)
        require_whole("bits", self.bits, 4, 8)
        if self.dims is not None:
            require_whole("the rotated dimension", self.dims, self.m, MAX_ROTATED_DIMENSION)
            if self.dims % self.m:
                raise BadSetting(Arg("m", self.m) + f" does not divide the {self.dims} dimensions")
        object.__setattr__(self, "rotate", bool(self.rotate))
        super().__post_init__()

    def check(self, n: int, d: int) -> None:
        require_codebooks_fit(self, 2**self.bits, n, d)
        shape = d, self.plan(n, d).dims
        if self.m > max(d, self.dims or 0):
            raise BadSetting(
                Arg("m", self.m) + f" is more than the {d} dimensions", "lower " + Arg("m")
            )
        if not isinstance(self.init, str):
            if self.init.shape != shape:
                raise BadSetting(
                    Arg("init") + f" has shape {self.init.shape}, and must have {shape}"
                )
            if not np.allclose(self.init, nearest_rotation(self.init), atol=1e-3):
                raise BadSetting(Arg("init") + " is not a rotation: its rows must be orthonormal")

    def plan(self, n: int, d: int) -> OPQPlan:
        return plan_for(self, 2**self.bits, self.dims or padded(d, self.m), n)

    def memory(self, plan: OPQPlan, rows: Rows, threads: int) -> Memory:
        cells = min(self.m * 2**self.bits * plan.dims, MOST_CELLS)
        # Each thread has its own sums, and the worker holds three more on their way out.
        tables = 8 * (cells + plan.dims**2) * (threads + 3) + 32 * plan.dims**2
        if self._is_plain and plan.dims >= rows.d:  # sums of the codewords' size, and the model
            tables = 32 * 2**self.bits * padded(plan.dims // self.m) * self.m * (threads + 3)
            tables += 8 * plan.dims**2
        return Memory(tables, DEPTH * self.m + plan.stores_residuals * 4 * plan.dims)

    def runs(self, setup: Setup[OPQPlan]) -> Iterator[TrainingRun]:
        trials = Trials(setup.pool(POOL_ROWS, self.seed), self.m, 2**self.bits, self.seed)
        dims = setup.plan.dims
        start = trials.plain(dims) if self._is_plain else trials.start(self.init, dims)
        yield self._run(setup, "", start, self.rotate)
        if start.unrotated is None or self.pure:
            return
        if not trials.gains_clearly(setup.best.model.rotation, start.unrotated):
            # On data that suits its own axes, rotating them can lose. Only plain PQ can tell.
            setup.job.say("the rotation gains little, so plain PQ is tried too")
            yield self._run(setup, "-plain", trials.plain(dims), False)

    @property
    def _is_plain(self) -> bool:
        return not self.rotate and isinstance(self.init, str) and self.init in ("auto", "identity")

    def _run(self, setup: Setup[OPQPlan], name: str, start: Start, rotates: bool) -> TrainingRun:
        plan, n = setup.plan, setup.table.n
        early = late = OPQProblem(
            setup.stats.normalisation,
            plan.early_rows,
            start.basis,
            self.seed,
            rotates=rotates,
            remembers=plan.steps > 0,
            stores_residuals=plan.stores_residuals,
            exact_search=self.search == "exact",
        )
        if plan.early_rows < n:
            late = replace(early, n=n, remembers=False, stores_residuals=False)
        return TrainingRun(
            name, late, start.parameters, early, {"init": start.name, "rotate": rotates}
        )


def require_codebooks_fit(quantiser: Quantiser[Any], size: int, n: int, d: int) -> None:
    """For codebooks of `size` codewords, and rows that may be rotated."""
    if (used := quantiser.rows_used(n)) < size:
        raise InputError(
            f"{size} codewords need as many rows, and there are {used}",
            "add rows",
            "lower " + Arg("bits"),
        )
    if d > (most := MAX_ROTATED_DIMENSION):
        raise InputError(f"{quantiser.COMMAND} takes up to {most:,} dimensions, not {d:,}")
