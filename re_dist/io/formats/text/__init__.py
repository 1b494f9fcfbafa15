"""Tables of numbers in text, as people and their programs save them."""

from re_dist.io.formats.text.table import TextTable

__all__ = ["TextTable"]
