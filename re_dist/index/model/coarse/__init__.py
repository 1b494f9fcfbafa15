"""The coarse quantisers, which cut the rows into lists. Each kind is a `Coarse`."""
