"""Searching a stored index. Only `batch`, the job on workers, imports Numba or the engine."""
