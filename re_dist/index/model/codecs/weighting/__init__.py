"""Choosing product codes for search, and not only for reconstruction."""
