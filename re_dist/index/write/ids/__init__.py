"""Keeping account of ids on the workers, in files and in buckets."""
