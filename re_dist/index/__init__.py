"""Building, editing, searching and scoring FAISS indexes."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from re_dist.index.api import build_index, evaluate_index, remove_from_index

__all__ = ["build_index", "evaluate_index", "remove_from_index"]


def __getattr__(name: str) -> Any:
    """Building loads the engine and the trainers, which a search does without."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from re_dist.index import api

    return getattr(api, name)
