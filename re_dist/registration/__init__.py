"""Rigid registration of point clouds, from arrays or files to a transform and its quality.

`icp.py` has the paper's method, `polish.py` its form for surfaces, `agreement.py` the measure that
chooses among poses, and `pipeline.py` the way from two clouds to a result.
"""

from re_dist.registration.api import register
from re_dist.registration.goicp import Certificate
from re_dist.registration.result import Registration, RegistrationWarning

__all__ = ["Certificate", "Registration", "RegistrationWarning", "register"]
