"""Blind deblurring of images, from arrays or files to a sharp image and its kernel."""

from re_dist.deblurring.api import deblur
from re_dist.deblurring.pipeline import Deblurred

__all__ = ["Deblurred", "deblur"]
