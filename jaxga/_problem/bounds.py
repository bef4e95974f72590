"""Reads bounds in any of their forms."""

import reprlib
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxga import _checks


class HasLimits(Protocol):
    """SciPy's `Bounds` and constraint objects."""

    lb: Any
    ub: Any


Bounds = Iterable[Iterable[float]] | HasLimits | tuple[PyTree[ArrayLike], PyTree[ArrayLike]]

_FORMS = (
    "pass a (lower, upper) pair for each variable, scipy.optimize.Bounds, or a tuple of two "
    "arrays or pytrees, (lower, upper)"
)


def read_bounds(bounds: Any, x0: Any) -> tuple[Any, Any]:
    """Returns the lower and the upper bounds: two float64 arrays, or two pytrees as they came."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = np.atleast_1d(bounds.lb, bounds.ub)
        if x0 is not None and lower.size == upper.size == 1:  # SciPy lets x0 set their number.
            lower = np.broadcast_to(lower, np.shape(x0)[-1:] or 1)
    elif _is_two_trees(bounds):
        lower, upper = bounds
        if not jax.tree_util.all_leaves(bounds):
            return lower, upper
    else:
        lower, upper = _pairs(bounds).T
        if isinstance(bounds, tuple) and [type(side) for side in bounds] == [list, list]:
            _warn_of_two_readings(lower, upper)
    if (pair := (_numbers(lower), _numbers(upper)))[0] is None or pair[1] is None:
        raise ValueError(f"bounds must be real numbers, got {reprlib.repr(bounds)}")
    return pair


def _warn_of_two_readings(lower: np.ndarray, upper: np.ndarray) -> None:
    """`([a, b], [c, d])` is two pairs to SciPy's optimisers, and (lower, upper) to `curve_fit`."""
    (a, c), (b, d) = lower.tolist(), upper.tolist()
    if b == c or not (a <= c and b <= d and (a < c or b < d)):
        return
    pairs, sides = f"[({a:g}, {b:g}), ({c:g}, {d:g})]", f"[{a:g}, {b:g}], [{c:g}, {d:g}]"
    message = (
        f"bounds=({sides}) is read as a (lower, upper) pair for each variable. To say so, write "
        f"{pairs}. If you meant all lower bounds and then all upper bounds, as curve_fit does, "
        f"write (np.array([{a:g}, {b:g}]), np.array([{c:g}, {d:g}]))"
    )
    if a > b or c > d:
        raise ValueError(f"variable {int(a <= b)} has a lower bound above its upper: {message}")
    _checks.warn(message)


def _is_two_trees(bounds: Any) -> bool:
    """Tells (lower, upper) from the pairs of two variables."""
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        return False
    if any(np.isscalar(side) or side is None for side in bounds):
        return False
    if all(hasattr(side, "shape") for side in bounds):
        return isinstance(bounds, tuple) and any(side.shape for side in bounds)

    def is_tree(side: Any) -> bool:
        if type(side) in (list, tuple):
            return any(isinstance(item, list | tuple | Mapping) or np.ndim(item) for item in side)
        return not jax.tree_util.all_leaves([side])

    # A list of named pairs, such as Range(low, high), is still a list of pairs.
    named_pairs = isinstance(bounds, list) and all(hasattr(side, "_fields") for side in bounds)
    return all(map(is_tree, bounds)) and not named_pairs


def _pairs(bounds: Any) -> np.ndarray:
    if isinstance(bounds, Mapping | str) or not np.iterable(bounds):
        raise TypeError(f"bounds cannot be {reprlib.repr(bounds)}: {_FORMS}")
    rows = np.asarray(bounds) if hasattr(bounds, "shape") else list(bounds)
    if len(rows) == 0:
        raise ValueError("bounds is empty: give a (lower, upper) pair for at least one variable")
    pairs = _numbers(rows)
    if pairs is not None and pairs.shape == (len(rows), 2):
        return pairs
    index = next(i for i, row in enumerate(rows) if np.shape(_numbers(row)) != (2,))
    raise ValueError(
        f"bounds: variable {index} has {reprlib.repr(rows[index])}, not two numbers: {_FORMS}"
    )


def _numbers(value: Any) -> Any:
    try:
        return None if np.iscomplexobj(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        return None
