"""Blind deblurring of images, from arrays or files to a sharp image and its kernel.

y is the blurred image and f(θ) = I ⊗ k; `step.py` has one round of the method. Images are float32.
A kernel is square and odd, for convolution about its middle pixel.
"""

from re_dist.deblurring.api import deblur
from re_dist.deblurring.pipeline import Deblurred

__all__ = ["Deblurred", "deblur"]
