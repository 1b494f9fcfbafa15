"""How well the trained parts suit an index that has been edited, and when retraining would pay."""

import math
from functools import partial

import numpy as np

from re_dist.engine.job import Job
from re_dist.engine.session import Report
from re_dist.engine.tasks import run_tasks
from re_dist.index.model.codecs.protocol import Block
from re_dist.index.model.trained import IndexModel
from re_dist.vectors.search import squared_norms

ERRORS = {
    "list_error": "list error",
    "code_error": "code error",
    "refine_error": "refinement error",
}
"""The last is there only for a refinement that rounds, and that clips rows outside its ranges."""
ERROR_RATIO = 1.25
"""Rows that training never saw have a somewhat larger error, even if they are of the same kind."""
ERROR_GAIN = 0.1
"""The rise in the whole index's error that is worth a new training. Less asks for it sooner."""
IMBALANCE_RATIO = 1.5  # a search scans about so many times more rows
GROWTH = 16
"""An index of so many times the rows wants four times the lists, which scan half as much."""
SHRINKAGE = 4
"""An index of so many times fewer rows wants half the lists, or twice the nprobe."""
LEAST_PAIRS = 100  # of rows that share a list by chance; fewer leave an imbalance to luck


def at_training(
    job: Job, model: IndexModel, sample: np.ndarray, sizes: np.ndarray, rows: int
) -> Report:
    """The report's `drift` for a new index for so many `rows`, whose lists have these `sizes`."""
    errors, sampled = _measured(job, model, sample)
    return {"at_training": {"rows": rows, **errors, "imbalance": _imbalance(sizes, sampled)}}


def after_add(
    job: Job,
    model: IndexModel,
    sample: np.ndarray,
    before: Report,
    gained: np.ndarray,
    sizes: np.ndarray,
) -> Report:
    """The report's `drift` once the lists have `gained` rows like `sample`, and have `sizes`."""
    earlier = before["drift"]
    first = dict(earlier["at_training"])
    first["imbalance"] = first["imbalance"] or _imbalance(sizes - gained)
    count, errors = int(gained.sum()), _measured(job, model, sample)[0]
    past = earlier.get("since_training", {"rows": 0})
    since: Report = {"rows": past["rows"] + count}
    for name, error in errors.items():
        total = None if error is None else (past.get(name) or 0) * past["rows"] + error * count
        since[name] = total and total / since["rows"]
    now = {"rows": int(sizes.sum()), "imbalance": _imbalance(sizes)}
    return {
        "at_training": first,
        "new_rows": {"rows": count, **errors, "imbalance": _imbalance(gained)},
        "since_training": since,
        "now": now,
        "retrain": _reasons(first, since, now, model.factory.lists),
    }


def after_removal(before: Report, sizes: np.ndarray) -> Report:
    """The report's `drift` once the lists have these `sizes`."""
    drift = {key: value for key, value in before["drift"].items() if key != "new_rows"}
    now: Report = {"rows": int(sizes.sum()), "imbalance": _imbalance(sizes)}
    first = drift["at_training"]
    since = drift.get("since_training", {"rows": 0, **dict.fromkeys(ERRORS)})
    reasons = _reasons(first, since, now, len(sizes) * bool(before["lists"])) if now["rows"] else []
    if 0 < SHRINKAGE * now["rows"] <= first["rows"] and (before["nprobe"] or 1) < len(sizes):
        reasons.append(
            f"the index has shrunk from {first['rows']:,} rows to {now['rows']:,}, so a search "
            "scans fewer and misses more; or store a larger nprobe with `evaluate --target-recall`"
        )
    return drift | {"now": now, "retrain": reasons}


def as_lines(drift: Report) -> list[str]:
    """What an edit found, for its user."""
    first, new = drift["at_training"], drift.get("new_rows")
    names = ERRORS | {"imbalance": "imbalance of lists"}
    pairs = [
        f"{label} {new[name]:.4g} (at training, {first[name]:.4g})"
        for name, label in names.items()
        if new and new.get(name) is not None and first.get(name) is not None
    ]
    lines = [f"new rows: {'; '.join(pairs)}"] if pairs else []
    return lines + [f"retraining would pay: {reason}" for reason in drift.get("retrain", ())]


def _reasons(first: Report, since: Report, now: Report, lists: int) -> list[str]:
    reasons, share = [], min(1.0, since["rows"] / now["rows"])
    for name, label in ERRORS.items():
        if first.get(name) is None or not since.get(name) or (name == "list_error" and lists == 1):
            continue
        rise = since[name] - first[name]
        if since[name] > ERROR_RATIO * first[name] and share * rise > ERROR_GAIN * first[name]:
            reasons.append(
                f"the {since['rows']:,} rows added since training have a {label} of "
                f"{since[name]:.4g}, where training left {first[name]:.4g}"
            )
    if now["imbalance"] and now["imbalance"] > IMBALANCE_RATIO * (first["imbalance"] or math.inf):
        reasons.append(
            f"the lists' imbalance has grown from {first['imbalance']:.2f} to "
            f"{now['imbalance']:.2f}, and searches scan more with it"
        )
    wanted = 2 * math.sqrt(now["rows"])
    if lists and now["rows"] >= GROWTH * first["rows"] and lists * math.sqrt(GROWTH) <= wanted:
        reasons.append(
            f"the index has grown from {first['rows']:,} rows to {now['rows']:,}, which want about "
            f"{wanted:,.0f} lists, and it has {lists:,}"
        )
    return reasons


def _measured(job: Job, model: IndexModel, sample: np.ndarray) -> tuple[Report, np.ndarray]:
    reserve = model.factory.working_memory(model.d)
    (found,) = run_tasks(job, [partial(_measure, model, sample)], reserve, None)
    return found


def _measure(model: IndexModel, sample: np.ndarray) -> tuple[Report, np.ndarray]:
    """The mean squared errors, None for a part that is not trained; and the rows in each list."""
    vectors, factory = model.vectors(sample), model.factory
    points, errors = model.points(sample), dict.fromkeys(("list_error", "code_error"))
    block = model.block(points)
    if factory.lists:
        compared = partial(factory.coarse.as_joined, metric=model.metric)
        gaps = compared(points) - compared(factory.coarse.joined[block.lists])
        errors["list_error"] = _mean(gaps)
    if (decoded := factory.codec.nearest_values(block)) is not None:
        errors["code_error"] = _mean(block.targets - decoded)
    whole = Block(vectors, block.lists, None, model.new_refiner)
    if factory.refine and (decoded := factory.refine.nearest_values(whole)) is not None:
        errors["refine_error"] = _mean(vectors - decoded)
    for transform in factory.transforms:
        if (dropped := transform.dropped(vectors)) is not None:
            errors["code_error"] = (errors["code_error"] or 0) + _mean(dropped)
        vectors = transform.apply(vectors)
    return errors, np.bincount(block.lists, minlength=max(1, factory.lists))


def _mean(gaps: np.ndarray) -> float:
    return float(squared_norms(gaps.astype(np.float64)).mean())


def _imbalance(*candidates: np.ndarray) -> float | None:
    """FAISS's measure less what chance gives few rows, of the first list sizes that can tell it."""
    for sizes in (np.maximum(each, 0).astype(np.float64) for each in candidates):
        pairs = sizes.sum() * (sizes.sum() - 1) / len(sizes)
        if len(sizes) > 1 and pairs >= 2 * LEAST_PAIRS:
            return float(sizes @ (sizes - 1) / pairs)
    return None
