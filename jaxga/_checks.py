"""Checks of the settings that users pass. Traced values cannot be checked, and pass through."""

import math
import numbers
import sys
import warnings
from collections.abc import Collection
from typing import Any, cast

import jax
import numpy as np


def is_traced(*values: Any) -> bool:
    """Says whether any value holds a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def count(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """Returns a size as an int. Whole floats such as 1e6 are welcome."""
    if is_traced(value):
        raise TypeError(f"{name} sets a size, so it cannot be traced: pass a Python int")
    plain = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(plain, bool) or not isinstance(plain, numbers.Real) or plain % 1 != 0:
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    whole = int(cast(float, plain))
    if whole < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {whole}")
    if whole > maximum:
        raise ValueError(f"{name} must be at most {maximum}, got {whole}")
    return whole


def number(name: str, value: Any, minimum: float = -math.inf, maximum: float = math.inf) -> Any:
    """Returns a finite numeric setting as a float, which is a leaf of one type for any value."""
    if is_traced(value):
        return value
    array = np.asarray(value)
    if array.shape != () or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one number, got {value!r}; to sweep it, use jax.vmap")
    if not (np.isfinite(array) and minimum <= array <= maximum):
        raise ValueError(f"{name} must be a finite number in [{minimum}, {maximum}], got {value}")
    return float(array)


def flag(name: str, value: Any) -> bool:
    """Returns a setting that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Returns one of a few named options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def function(name: str, value: Any) -> Any:
    """Returns a callable as a pytree, so that it can sit in a field that `jit` flattens."""
    if isinstance(value, type):
        raise TypeError(f"{name} is the class {value.__name__}: call it, as {value.__name__}()")
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}")
    return jax.tree_util.Partial(value) if jax.tree_util.all_leaves([value]) else value


def warn(message: str) -> None:
    """Warns at the user's line, however deep in the library the doubt arose."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxga":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
