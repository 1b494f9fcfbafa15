"""Residual expansion for any least-squares problem, and the RE constant of a minimum."""

from re_dist.fitting.constant import re_constant
from re_dist.fitting.solve import Solution, least_squares

__all__ = ["Solution", "least_squares", "re_constant"]
