"""Generation models, one a file. The public ones are exported from `jaxga`."""
