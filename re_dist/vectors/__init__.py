"""What k-means and OPQ share: the frame, the searches, exact sums and the SIMD kernels."""
