"""Exact gradients of an objective, where JAX can take them safely."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._runtime.versions import subjaxprs

# A gradient keeps what f worked out on the way, which for a long simulation may not fit in memory.
_MOST_NUMBERS_KEPT = 2**25


def gradient_or_nan(f: Callable[[Array], Array], x: Array) -> Array:
    """Returns the gradient of f at x, or NaN.

    There is none if f has side effects that a further pass would repeat, cannot be differentiated
    in reverse, or would take too much memory.
    """
    gradient = jax.jit(jax.grad(lambda x: f(x)))
    try:
        code = gradient.trace(x).jaxpr
    except (NotImplementedError, TypeError, ValueError):  # A while_loop, or a callback.
        return jnp.full_like(x, jnp.nan)
    safe = not code.effects and _largest_array(code.jaxpr) <= _MOST_NUMBERS_KEPT
    return gradient(x) if safe else jnp.full_like(x, jnp.nan)


def _largest_array(jaxpr: Any) -> int:
    sizes = [getattr(out.aval, "size", 0) for equation in jaxpr.eqns for out in equation.outvars]
    return max([0, *sizes, *map(_largest_array, subjaxprs(jaxpr))])
