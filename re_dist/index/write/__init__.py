"""From encoded rows to FAISS's files, on the workers and in bounded memory."""
