"""What a training job gives back, and the exact measurement that ends it."""

from dataclasses import asdict, dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from re_dist.core.loop import Record, Stop
from re_dist.core.sharded import Chunk
from re_dist.engine.job import Job
from re_dist.engine.pool import retry
from re_dist.engine.table import ShardedTable
from re_dist.quantisers.score import Measure, Quantiser, Score
from re_dist.vectors.survey import draw, gather

Model = TypeVar("Model", bound=Quantiser)

SCORED_SAMPLE = 8192


@dataclass(frozen=True)
class Trained(Generic[Model]):
    """`plan` is what the preset came to. `score` is exact, on `score.rows` of the rows."""

    model: Model
    plan: dict[str, Any]
    rows: int
    history: tuple[Record, ...]
    stop: Stop | None
    score: Score

    def report(self) -> dict[str, Any]:
        return {
            "plan": self.plan,
            "rows_used": self.rows,
            "error": self.score.mean,
            "error_rows": self.score.rows,
            "stop": self.stop,
            "history": [asdict(record) for record in self.history],
        }


def measure(
    job: Job,
    table: ShardedTable,
    model: Quantiser,
    seed: int,
    *,
    sampled: bool,
    keep_codes: bool = False,
) -> Score:
    """The exact error of every row, or of `SCORED_SAMPLE` random ones."""
    with job.timing("exact error"):
        if sampled and table.n > SCORED_SAMPLE:
            numbers = draw(np.random.default_rng([seed, 1]), table.n, SCORED_SAMPLE)
            return Measure(model)(Chunk(0, *retry(lambda: gather(table, numbers))))
        return table.total(Measure(model, keep_codes))
