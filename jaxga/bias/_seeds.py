"""Keys from a seed, made with NumPy so that nothing is compiled for them."""

import math

import numpy as np

from jaxga import _checks


def seed_words(seed: int, *shape: int) -> np.ndarray:
    """Returns independent raw keys, as (*shape, 2) words."""
    sequence = np.random.SeedSequence(_checks.count("seed", seed, 0))
    return sequence.generate_state(2 * math.prod(shape)).reshape(*shape, 2)
