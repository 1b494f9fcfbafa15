"""Lists of ids that users give: for rows that have no columns, or to name rows of an index."""

from re_dist.io.ids.lists import digest_of_ids, is_named, read_ids, with_ids

__all__ = ["digest_of_ids", "is_named", "read_ids", "with_ids"]
