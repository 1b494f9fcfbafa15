"""Keeping account of ids on the workers: which repeat, which go, and the map to strings."""
