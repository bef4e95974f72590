"""The records of an evaluation, their ranking, the step, and the compiled loops."""
