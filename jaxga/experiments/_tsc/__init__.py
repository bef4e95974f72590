"""Helpers of the toroidal-conversion paper's experiment."""
