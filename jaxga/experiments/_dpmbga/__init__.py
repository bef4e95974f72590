"""Helpers of the DPMBGA paper's experiment."""
