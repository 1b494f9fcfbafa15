"""Choices that earlier releases did not checkpoint. What they had trained shows them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from re_dist.common.arrays import Arrays, json_array
from re_dist.engine.archives import Damaged, read_arrays
from re_dist.engine.checkpoints import Checkpoints, Snapshot
from re_dist.index.model.factory import Factory

_STAGES = ("centroids-0-start", "trial", "codebooks-early", "codebooks", "trained")


def restore_choice(checkpoints: Checkpoints | None, longest: Callable[[], Factory]) -> None:
    """Add the stage "choice" if training began without it. A code not yet begun is `longest`'s."""
    if checkpoints is None or checkpoints.hold("choice"):
        return
    arrays: Arrays = {}
    for stage in _STAGES:
        for file in (checkpoints.location / stage).list(recursive=True):
            with suppress(Damaged):
                arrays |= read_arrays(file) if file.name == "driver.npz" else {}
    if "centroids" not in arrays:
        return
    lists = len(arrays["centroids"])
    ivf = f"IVF{lists}_HNSW32" if lists >= 1 << 15 else f"IVF{lists}"
    factory = str(replace(longest(), coarse=Factory.parse(f"{ivf},Flat").coarse))
    if "codebooks" in arrays:
        m, _, length = arrays["codebooks"].shape
        factory = f"OPQ{m}_{m * length},{ivf},PQ{m}"
    elif "report" in arrays:  # training had finished
        factory = f"{ivf},SQ8" if "ranges" in arrays else f"{ivf},Flat"
    choice = {"factory": factory, "reason": "its training had begun", "candidates": None}
    checkpoints.save("choice", Snapshot({"json": json_array(choice)}))


def began_codes_for_usual_lists(checkpoints: Checkpoints | None) -> bool:
    """Before 0.3 no other lists were tried, and those would have the codebooks trained again."""
    if checkpoints is None or any(map(checkpoints.hold, ("guessed-answers", "answers"))):
        return False
    return any(map(checkpoints.hold, ("codebooks-early", "codebooks")))
