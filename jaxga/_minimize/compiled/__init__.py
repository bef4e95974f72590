"""The route for JAX code, which is compiled into the search."""
