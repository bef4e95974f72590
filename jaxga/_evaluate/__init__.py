"""The evaluators, and the check that compiled code is the user's own function."""
