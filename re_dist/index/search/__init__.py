"""Searching a stored index. Only `batch`, the job on workers, imports the engine."""
