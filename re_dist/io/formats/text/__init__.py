"""Tables of numbers in text, as people and their programs save them."""

from re_dist.io.formats.text.table import Table, read_table

__all__ = ["Table", "read_table"]
