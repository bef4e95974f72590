"""The loop on the host, and the front ends that run it."""
