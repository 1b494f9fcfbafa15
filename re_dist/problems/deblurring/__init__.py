"""Blind deconvolution: y is the blurred image and f(θ) = I ⊗ k.

Images are float32. A kernel is square and odd, for convolution about its middle pixel.
"""
