"""Helpers of Tables 3 to 7 of the unbiased-crossover paper."""
