"""The method itself: the schedule, the expansion and the one driver loop. NumPy only."""
