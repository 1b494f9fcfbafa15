"""An index as it is stored: its report, its ids and the bytes of FAISS's files."""
