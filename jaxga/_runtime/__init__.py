"""Tracing, compiling, devices, and all that differs between JAX versions."""
