"""Measuring an index's recall and speed."""
