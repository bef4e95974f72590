"""Calls the user's functions as the user would, and checks what they return."""

import reprlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._layout import Layout, describe
from jaxga._problem.constraints import Constraint, check_values
from jaxga._problem.problem import Problem


class Call:
    """A user's function of one item: a flat point, or `(key words, flat point)` if it is noisy.

    It can be sent to another process. The function gets NumPy arrays, unless it turns out to be JAX
    code that needs its own kind, as `x.at` does.
    """

    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], layout: Layout, noisy: bool
    ) -> None:
        self._function, self._args, self._noisy = function, args, noisy
        self._layout = None if layout.flat else layout
        self._needs_jax: bool | None = None  # Unknown until the first call.

    def __call__(self, item: Any) -> Any:
        if self._needs_jax is None:
            return self._first_call(item)
        return self._call(item, self._needs_jax)

    def quickest(self) -> Callable[[Any], Any]:
        """Returns the bare function, once it is known to need nothing from this wrapper."""
        bare = self._needs_jax is False and not (self._args or self._layout or self._noisy)
        return self._function if bare else self

    def _call(self, item: Any, in_jax: bool) -> Any:
        x = item[1] if self._noisy else item
        if in_jax:
            x = jnp.asarray(x)
        if self._layout is not None:
            x = self._layout.unflatten(x)
        if self._noisy:
            key = jax.random.wrap_key_data(item[0], impl="threefry2x32")
            return self._function(key, x, *self._args)
        return self._function(x, *self._args)

    def _first_call(self, item: Any) -> Any:
        untouched = jax.tree.map(np.copy, item)
        try:
            answer, self._needs_jax = self._call(item, in_jax=False), False
        except Exception as error:
            # A check of x's type, by jaxtyping for example, may fail in many ways.
            may_be = isinstance(error, AssertionError | TypeError) or "jax" in str(error).lower()
            if not (may_be or _is_about_numpy(error)):
                raise
            try:
                answer = self._call(untouched, in_jax=True)
            except Exception as second:
                raise (second if _is_about_numpy(error) else error) from None
            if not (holds_jax(answer) or _is_about_numpy(error)):
                raise
            self._needs_jax = True
        return answer


def _is_about_numpy(error: Exception) -> bool:
    """Says whether an error surely arose because x is NumPy's kind of array, and not JAX's."""
    if isinstance(error, AttributeError):
        is_ours = isinstance(error.obj, np.ndarray | np.generic)
        return is_ours and error.name in (
            "at",
            "block_until_ready",
            "device",
            "devices",
            "sharding",
        )
    return isinstance(error, jax.errors.TracerArrayConversionError)  # As from x[i] in a loop.


def holds_jax(answer: Any) -> bool:
    """Says whether a function returned a JAX array, alone or in a container."""
    try:
        return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(answer))
    except (TypeError, ValueError):  # A dict whose keys cannot be sorted.
        return False


class ConstraintCall:
    """Gives a constraint's raw values for flat points, a row a point."""

    def __init__(self, constraint: Constraint, layout: Layout) -> None:
        self._matrix, function = constraint.matrix, constraint.fun
        self._call = None if function is None else Call(function, constraint.args, layout, False)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = points.copy()  # The function is free to change its point.
        if self._call is not None:
            values = np.array([self._call(x) for x in values])
            check_values(values)
        elif self._matrix is not None:  # Row by row, to round as the user's A @ x does.
            values = np.array([self._matrix @ x for x in values])
        return values.reshape(len(points), -1)


def numbers_in(problem: Problem, value: Any, given: tuple[int, ...]) -> Any:
    """Returns f's value as a float, or as a float a row, given the shape of its flat input."""
    if problem.separable:
        terms = map(np.asarray, jax.tree.leaves(value))
        value = sum(term.sum(tuple(range(len(given) - 1, term.ndim))) for term in terms)
    array = _real(value)
    if len(given) == 1:
        if array.size != 1:
            raise ValueError(
                f"f must return one number, shape (), for a point, but returned shape "
                f"{array.shape}: reduce it, with np.sum for example, or for (value, aux) pass "
                "has_aux=True"
            )
        return array.item()
    count = given[0]
    if array.size != count or count not in (1, *array.shape):
        raise ValueError(
            f"with vectorized=True, f gets one point a row, shape {given}, and must return shape "
            f"{(count,)}, but returned shape {array.shape}: reduce over the last axis"
        )
    return array.ravel()


def _real(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError("f returned None, but must return one number: is a `return` missing?")
    if np.ma.is_masked(value):
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, dict):
        raise _several_values(value)
    try:
        array = np.asarray(value)
    except ValueError as error:  # A list of unlike things.
        raise _several_values(value) from error
    if isinstance(value, tuple) and array.dtype.kind in "OUS" and len(value) > 1:
        raise _several_values(value)
    if array.dtype.kind == "c":
        raise TypeError("f returned a complex number: return its real part or its modulus")
    numeric = array.dtype.kind not in "OUS" or all(
        hasattr(item, "__float__") and not isinstance(item, str | bytes) for item in array.flat
    )
    if not numeric:
        raise TypeError(
            f"f must return a number, but returned {reprlib.repr(value)}; and a map given as "
            "workers must return values, not futures"
        )
    return array.astype(np.float64)


def _several_values(value: Any) -> TypeError:
    return TypeError(
        f"f must return one number, but returned {describe(value)}: return the value alone, or "
        "return (value, aux) and pass has_aux=True"
    )
