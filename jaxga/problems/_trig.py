"""sin(πx) as a polynomial, because XLA does not vectorise `sin` on a CPU."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

# Taylor terms that bring sin(πr) to rounding error for |r| ≤ ½.
_TERMS = {np.dtype(np.float32): 6, np.dtype(np.float64): 11}


def sinpi(x: Array) -> Array:
    """Returns sin(πx), with full relative precision near its zeros."""
    whole = jnp.round(x)
    rest = x - whole
    square, total = rest * rest, jnp.zeros_like(rest)
    for k in reversed(range(_TERMS.get(rest.dtype, 6))):
        total = total * square + (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1)
    odd = whole != 2 * jnp.floor(whole / 2)
    return jnp.where(odd, -rest, rest) * total
