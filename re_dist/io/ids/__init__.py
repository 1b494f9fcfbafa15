"""Lists of ids that users give: for rows that have no columns, or to name rows of an index."""

from re_dist.io.ids.lists import is_named, read_ids, with_ids

__all__ = ["is_named", "read_ids", "with_ids"]
