"""`KMeans` and `OPQ`, in scikit-learn's manner."""
