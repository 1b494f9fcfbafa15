"""One file for each kind of FAISS code. `protocol.py` says what a kind must provide."""
