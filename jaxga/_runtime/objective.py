"""Traces an objective of any form, and checks what it returns."""

from typing import Any

import jax
import numpy as np

from jaxga import _checks
from jaxga._objective import Noisy, Objective, Separable, one_number
from jaxga._runtime.tracing import trace


def trace_objective(f: Objective, dim: int, dtype: np.dtype) -> Objective:
    """Traces an objective of any form, and explains the failure if it is not a JAX function."""
    _checks.function("f", f)
    point = jax.ShapeDtypeStruct((dim,), dtype)

    def scalar(value: Any) -> Any:
        return one_number(value, dtype)

    def one_term_each(terms: Any) -> Any:
        if getattr(terms, "shape", None) != (dim,):
            raise ValueError(
                f"Separable's terms must return shape {(dim,)}, one term a variable, but returned "
                f"shape {np.shape(terms)}: leave the sum out"
            )
        return terms.astype(dtype)

    try:
        if isinstance(f, Separable):
            return Separable(trace(_unwrap(f.terms), point, check=one_term_each))
        if isinstance(f, Noisy):
            key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
            return Noisy(trace(_unwrap(f.f), key, point, check=scalar))
        return trace(f, point, check=scalar)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "f cannot be traced by JAX: write it with jax.numpy, or use jaxga.minimize or "
            "ask and tell, which take any Python function"
        ) from error


def _unwrap(fn: Any) -> Any:
    bare = isinstance(fn, jax.tree_util.Partial) and not fn.args and not fn.keywords
    return fn.func if bare else fn
