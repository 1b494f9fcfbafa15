"""Rigid registration of point clouds, from arrays or files to a transform and its quality."""

from re_dist.problems.registration.goicp import Certificate
from re_dist.registration.api import register
from re_dist.registration.result import Registration, RegistrationWarning

__all__ = ["Certificate", "Registration", "RegistrationWarning", "register"]
