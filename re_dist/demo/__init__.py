"""`re-dist demo`, and the comparison with FAISS that it shares with `make bench`."""
