"""A front as the user gets it: its points, its hypervolume and its result. All in NumPy."""
