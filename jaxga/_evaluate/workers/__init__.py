"""Calls f in other processes."""
