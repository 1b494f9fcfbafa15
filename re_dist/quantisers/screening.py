"""Keeping odd rows, and widely spread lengths, from spoiling a model for the other rows."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from re_dist.engine.job import Job
from re_dist.engine.table import ShardedTable
from re_dist.io.rows import Rows
from re_dist.vectors.odd import Bulk, OddRows, TemperedRows, odd_radius
from re_dist.vectors.refill import distinct
from re_dist.vectors.survey import Survey, look

WIDE_SPREAD = 5
"""Lengths are widely spread if one row in fifty lies this many times as far out as the median.

Lower would trade squared error away on data that is merely sparse.
"""


@dataclass(frozen=True)
class Screening:
    """What a quantiser wants done about far rows.

    With `only_sentinels`, merely long rows count in full. If it `tempers` widely spread lengths,
    rows beyond the median distance count by their relative error. `by_weight` says that the rows
    are directions, and their weights the lengths.
    """

    only_sentinels: bool = False
    tempers: bool = False
    by_weight: bool = False


@dataclass(frozen=True)
class Screened:
    """`rows` are the table's own if nothing was found, and `survey` is of the table."""

    rows: Rows
    survey: Survey
    bulk: Bulk
    odd: OddRows | None = None

    def warn(self, rows: Rows, fate: str) -> None:
        """Name the odd ones among `rows`, if there are any."""
        if self.odd is not None:
            warnings.warn(f"{self.odd.named(rows)}, and {fate}", stacklevel=3)


def screen(job: Job, stage: str, table: ShardedTable, wanted: Screening, seed: int) -> Screened:
    survey = job.once(f"{stage}-survey", lambda: look(table, seed, wanted.by_weight), Survey)
    radius = odd_radius(survey, only_sentinels=wanted.only_sentinels)
    bulk = Bulk(None if wanted.by_weight else survey.centre, radius)
    soft = _soft_radius(survey, bulk) if wanted.tempers else math.inf
    if radius == soft == math.inf:
        return Screened(table.rows, survey, bulk)
    odd = job.once(f"{stage}-odd", lambda: table.total(bulk), OddRows)
    stand_in = survey.rows[np.argmin(bulk.distances(survey.rows))]
    rows = TemperedRows(table.rows, bulk, stand_in, soft)
    return Screened(rows, survey, bulk, odd if odd.count else None)


def _soft_radius(survey: Survey, bulk: Bulk) -> float:
    """The median distance, if lengths are widely spread. A repeated row counts once."""
    distances = bulk.distances(distinct(survey.rows.astype(np.float64)))
    median, far = np.quantile(distances[distances <= bulk.radius], [0.5, 0.98]).tolist()
    return median if 0 < WIDE_SPREAD * median < far else math.inf
