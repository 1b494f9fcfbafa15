"""Explicit vector code for Numba: sixteen lanes, and searches blocked in registers."""
