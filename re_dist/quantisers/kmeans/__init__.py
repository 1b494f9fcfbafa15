"""k-means as a sharded problem."""
