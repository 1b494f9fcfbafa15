"""Product quantisation, with or without a learned rotation, as a sharded problem."""
