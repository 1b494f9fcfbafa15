"""Additive quantisation, in which a row is the sum of one word from each book."""
