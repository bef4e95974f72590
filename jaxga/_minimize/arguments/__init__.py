"""Reads and checks the arguments of `minimize`."""
