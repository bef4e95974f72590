"""The benchmark of noisy objectives."""
