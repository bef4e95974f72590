"""Turns any kind of seed into a key for each trial."""

from typing import Any

import jax
import numpy as np

from jaxga import _checks

Seed = (
    int
    | np.random.Generator
    | np.random.RandomState
    | np.random.BitGenerator
    | np.random.SeedSequence
    | np.ndarray
    | jax.Array
)


def key_words(seed: Any, trials: int) -> np.ndarray:
    """Returns (trials, 2) words. A trial's key does not depend on how many trials there are."""
    if isinstance(seed, np.random.SeedSequence):
        return seed.generate_state(2 * trials).reshape(trials, 2)
    if isinstance(seed, np.random.BitGenerator):
        seed = np.random.Generator(seed)
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        seed = int.from_bytes(seed.bytes(16))
    elif isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = np.ravel(jax.random.key_data(seed)).tolist()
    elif getattr(seed, "ndim", 0) == 1 and seed.dtype == np.uint32:
        seed = seed.tolist()
    elif seed is not None:
        seed = _checks.count("seed", seed, 0)
    return np.random.SeedSequence(seed).generate_state(2 * trials).reshape(trials, 2)
