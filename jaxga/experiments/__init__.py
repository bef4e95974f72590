"""The published tables, one runnable module each. `python -m jaxga.experiments` lists them."""
