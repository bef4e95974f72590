"""The precision of a search, and the scope that JAX needs for it."""

from typing import Any

import jax
import numpy as np

from jaxga._runtime.versions import enable_x64, x64_enabled

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def read_dtype(dtype: Any) -> np.dtype:
    """Returns the requested precision, or the best that the device has."""
    if dtype is None:
        return SINGLE if jax.default_backend() == "tpu" else DOUBLE
    if dtype not in (SINGLE, DOUBLE):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
    return np.dtype(dtype)


def scope(dtype: np.dtype) -> Any:
    """Lets JAX compute in `dtype`. The user's Python code runs outside it, except to be traced."""
    return enable_x64(dtype == DOUBLE or x64_enabled())
