"""Array code that is tuned to a platform, behind plain functions."""
