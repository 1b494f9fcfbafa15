"""Building, extending and scoring FAISS indexes."""

from re_dist.index.api import build_index

__all__ = ["build_index"]
