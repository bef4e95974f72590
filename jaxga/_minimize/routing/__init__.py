"""The choice between compiled code and the host, made by running f and checked against it."""
