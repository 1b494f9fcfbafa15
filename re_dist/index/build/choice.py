"""Choosing a factory: the least modelled time a query at the target recall, within the memory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from re_dist.common.sizes import size_text
from re_dist.engine.job import Job
from re_dist.engine.session import Report
from re_dist.errors import Arg, InputError
from re_dist.index.build.forecast import CANDIDATES, Forecast
from re_dist.index.build.options import FEW_ROWS, Wish, allowed, options, with_lists
from re_dist.index.evaluate.cheapest import K_FACTORS, LEAST_EF, SHORTFALL
from re_dist.index.model.factory import Factory
from re_dist.index.model.queries import QuerySource
from re_dist.index.model.search_settings import SearchSettings
from re_dist.io.rows import Rows

MEMORY_POWER = 0.15  # twice the memory must save a tenth of a query's time
MANY_LISTS, LISTS_POWER = 2048, 0.07
"""Beyond so many, lists slow a build, and twice as many must save 5% of a query's time."""
HEADROOM = 0.7
"""With every list probed, a sketch may miss so much of what the target allows."""
STEP = 1.6  # between the widths, and between the sizes, of codes that are tried one after another
MOST_TRIALS, GAIN = 7, 0.03
"""Trials move on from a code that gains so much of a doubling in speed, until there are so many."""
RECALL_A_DOUBLING = 0.015
"""Short of the target, what a code must gain to be worth twice the search time."""
DOUBT = 0.03  # of recall; a stated target fails before training only if sketches miss it by more


@dataclass(frozen=True)
class Plan:
    """A factory's `work` with these `settings`, and its `recall` with every list probed.

    If that does not reach the target, the settings are for nearly that recall.
    """

    factory: Factory
    settings: SearchSettings
    work: float
    memory: int
    recall: float
    reaches: bool

    @property
    def cost(self) -> tuple[bool, float]:
        if self.reaches:
            building = (1 + self.factory.lists / MANY_LISTS) ** LISTS_POWER
            price = self.work * self.memory**MEMORY_POWER * building
            return False, math.log2(price)
        return True, RECALL_A_DOUBLING * math.log2(self.work) - self.recall


def choose(job: Job, rows: Rows, wish: Wish, queries: QuerySource) -> Report:
    """The `factory`, its `reason`, and the `candidates`, of which it is the first."""
    codes, within = allowed(wish), f"within {size_text(wish.memory)}"
    if not wish.fits(codes[0]):
        least = min(map(wish.need, options(wish)))
        within = (
            f"on disk, as even the shortest need {size_text(least)}, over {size_text(wish.memory)}"
        )
    reason = f"for {wish.n:,} rows of {wish.d} dimensions"
    with job.timing("choosing"):
        few = wish.n <= FEW_ROWS and codes[0].codec.LOSSLESS
        if few or not (forecast := Forecast.of(job, rows, wish, queries)):
            reason += f", a full scan is quick enough {within}"
            return {"factory": str(codes[0]), "reason": reason, "candidates": None}
        planner = Planner(wish, forecast, job.say)
        plans = planner.explore(codes)
        enough = None if plans[0].reaches else planner.least_memory()
    target = f"a {wish.k}@{wish.k} of {wish.recall:g}"
    if not enough:
        reason += f", it should answer soonest at {target} {within}"
    elif wish.stated and (best := max(plan.recall for plan in plans)) < wish.recall - DOUBT:
        raise InputError(
            f"no index {within} reaches {target}: the best finds about {best:.2f}",
            "raise " + Arg("memory") + f" to about {size_text(enough)}",
            "lower " + Arg("target_recall"),
        )
    else:
        reason += f", it finds most {within}; {target} may take about {size_text(enough)}"
    quickest = min(plan.work for plan in plans)
    candidates = [
        {
            "factory": str(plan.factory),
            "bytes": plan.factory.code_size(wish.d),
            "memory": plan.memory,
            "recall": plan.recall,
            "search_time": plan.work / quickest,
            "work": plan.work if plan.reaches else None,
        }
        for plan in plans
    ]
    choice = {"factory": str(plans[0].factory), "reason": reason, "candidates": candidates}
    return choice | {"memory_for_target": enough}


def exact_instead(wish: Wish, choice: Report) -> Report | None:
    """For a `choice` whose codes proved too coarse for a stated target, if the vectors fit."""
    fitting = [*filter(wish.fits, with_lists(wish, options(wish)[0]))]
    if Factory.parse(choice["factory"]).codec.LOSSLESS or not fitting:
        return None
    factory = min(fitting, key=lambda each: abs(math.log(each.lists**2 / (4 * wish.n))))
    reason = f"{choice['factory']} fell short of a {wish.k}@{wish.k} of {wish.recall:g}"
    return {"factory": str(factory), "reason": reason, "candidates": None}


def as_line(trial: Report) -> str:
    found = "{factory}: {bytes} bytes a row, and a recall of up to {recall:.3f} on a sample"
    return (found + "; about {search_time:.1f} times the least search time").format(**trial)


@dataclass
class Planner:
    """Plans for a `wish`. A code's first plan takes a trial, and its others are almost free."""

    wish: Wish
    forecast: Forecast
    say: Callable[[str], None]

    def explore(self, codes: Sequence[Factory]) -> list[Plan]:
        """The best plan for each first stage that was tried, the best first.

        From a likely code it moves to better ones nearby, and then tries the longest of each other
        kind. It skips any that would lose even if it were exact.
        """
        d, stages = self.wish.d, dict[Factory, list[Factory]]()
        for code in codes:
            stages.setdefault(replace(code, refine=None), []).append(code)
        longest = {(type(one.codec), one.codec.fast_scan): one for one in reversed(stages)}

        def apart(one: Factory, width: float, size: float) -> float:
            ratios = one.width(d) / width, one.code_size(d) / size
            return max(abs(math.log(ratio)) for ratio in ratios)

        scans = [one for one in stages if one.codec.fast_scan]
        refined = any(code.refine for code in codes)
        likely = min(scans, key=lambda one: apart(one, d / 2, d / 8)) if scans and refined else None
        plans: dict[Factory, Plan] = {}

        def gains(stage: Factory) -> bool:
            """Try it, unless it must lose. Whether it beats the others by enough to go on from."""
            best = min((plan.cost for plan in plans.values()), default=(True, math.inf))
            if stage in plans or (
                not stage.codec.LOSSLESS and self.plan(stages[stage][-1], exact=True).cost >= best
            ):
                return False
            plans[stage] = min(map(self.plan, stages[stage]), key=lambda plan: plan.cost)
            self.say(f"tried {plans[stage].factory}")
            short, cost = plans[stage].cost
            return (short, cost + GAIN * (RECALL_A_DOUBLING if short else 1)) < best

        for start in (*filter(None, [likely]), *longest.values()):
            waiting = [start]
            while waiting and (waiting == [start] or len(plans) < MOST_TRIALS):
                if gains(stage := waiting.pop(0)):
                    own = stage.width(d), stage.code_size(d)
                    near = [one for one in stages if apart(one, *own) <= math.log(STEP)]
                    waiting = sorted(near, key=lambda one: apart(one, *own)) + waiting
        return sorted(plans.values(), key=lambda plan: plan.cost)

    def least_memory(self) -> int:
        """That of the shortest scalar code that reaches the target, or else of the vectors."""
        roomy = replace(self, wish=replace(self.wish, memory=1 << 62))
        plans = (roomy.plan(code) for code in reversed(options(self.wish)) if not code.rotation)
        return next(plan.memory for plan in plans if plan.reaches)

    def plan(self, code: Factory, *, exact: bool = False) -> Plan:
        """The best over the lists and the k_factor; or what it would be with `exact` codes."""
        wish, forecast = self.wish, self.forecast
        stand_in = Factory.parse("IVF1,Flat") if exact else code
        most = CANDIDATES * max(1, 4 // forecast.depth) if code.refine and not exact else 1
        probes = {each: forecast.probes(stand_in, each) for each in K_FACTORS if each <= most}
        recall = float(np.isfinite(probes[most]).mean())
        # A sample cannot show that a code loses less than one of its neighbours.
        missed = 1 - recall + 1 / len(probes[most])
        reaches = stand_in.codec.LOSSLESS or missed <= HEADROOM * (1 - wish.recall)
        aim = min(wish.recall, recall if reaches else recall - SHORTFALL)
        factories = with_lists(wish, code)
        factories = [each for each in factories if wish.fits(each) or not wish.fits(factories[0])]
        plans, needs = [], [*map(wish.need, factories)]
        for k_factor, ascending in probes.items():
            found = np.searchsorted(ascending, np.arange(1, forecast.lists + 1), "right") / len(
                ascending
            )
            if found[-1] >= aim:
                first = int(np.searchsorted(found, aim))
                rank = first + (aim - found[first - 1]) / np.diff(found)[first - 1] if first else 1
                for factory, need in zip(factories, needs, strict=True):
                    settings, work = self._work(factory, rank, k_factor)
                    plans.append(Plan(factory, settings, work, need, recall, reaches))
        return min(plans, key=lambda plan: plan.cost)

    def _work(self, factory: Factory, rank: float, k_factor: float) -> tuple[SearchSettings, float]:
        """For a search as wide as one to this `rank` among the sample's lists."""
        wish, lists = self.wish, factory.lists
        nprobe = max(rank, 1.5) ** math.log(lists, self.forecast.lists)
        share = min(1, nprobe / lists * self.forecast.skew[int(rank) - 1]) if lists > 1 else 1
        settings = SearchSettings(round(nprobe), round(2 * max(LEAST_EF, nprobe)), k_factor)
        scanned = share * wish.n / wish.shards
        work = factory.search_work(wish.d, wish.metric, settings, wish.k, scanned)
        return settings, float(wish.shards * work)
