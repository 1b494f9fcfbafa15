"""What quantisers share: normalisation, the searches, exact sums and the SIMD kernels."""
