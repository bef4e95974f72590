"""Reads bounds in any of their forms."""

import reprlib
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxga import _checks
from jaxga._layout import in_key_order, refuse_plain_dataclass, unsorted_key_order
from jaxga._plain import Labels, labels_of, refuse_units, shared_labels
from jaxga.spaces._named import refuse_stray_variables


class HasLimits(Protocol):
    """SciPy's `Bounds` and constraint objects."""

    lb: Any
    ub: Any


Bounds = (
    Iterable[Iterable[float | None]]
    | HasLimits
    | tuple[PyTree[ArrayLike], PyTree[ArrayLike]]
    | Mapping[Any, object]
)

_FORMS = (
    "pass a (lower, upper) pair for each variable, a dict of variables, scipy.optimize.Bounds, or "
    "a tuple of two arrays or pytrees, (lower, upper)"
)


def read_bounds(bounds: Any, x0: Any) -> tuple[Any, Any, Labels | None]:
    """Returns the lower and the upper bounds, with infinity for None, and any labels of theirs.

    They are two float64 arrays, or two pytrees as they came.
    """
    bounds = list(bounds) if isinstance(bounds, Iterator | ValuesView) else bounds
    is_scipys = hasattr(bounds, "lb") and hasattr(bounds, "ub")
    numbers = (bounds.lb, bounds.ub) if is_scipys else bounds
    refuse_tracers(numbers)
    refuse_units("bounds", numbers)
    if is_scipys:
        labels = shared_labels({"lb": bounds.lb, "ub": bounds.ub})
        lower, upper = np.atleast_1d(bounds.lb, bounds.ub)
        if x0 is not None and lower.size == upper.size == 1:  # SciPy lets x0 set their number.
            lower = np.broadcast_to(lower, np.shape(x0)[-1:] or 1)
    elif _is_two_trees(bounds):
        refuse_stray_variables(bounds)
        lower, upper = bounds
        if not jax.tree_util.all_leaves(bounds):
            return _opened(lower, upper, -np.inf), _opened(upper, lower, np.inf), None
        labels = shared_labels({"lower": lower, "upper": upper})
        if lower.shape == upper.shape == (2,) and labels is None:
            _warn_of_two_arrays(_numbers(lower), _numbers(upper))
    else:
        (lower, upper), labels = _pairs(bounds).T, labels_of(bounds, 0)
        if isinstance(bounds, tuple) and [type(side) for side in bounds] == [list, list]:
            _warn_of_two_lists(lower, upper)
    low, high = _numbers(lower, -np.inf), _numbers(upper, np.inf)
    if low is None or high is None:
        raise ValueError(f"bounds must be real numbers, got {reprlib.repr(bounds)}")
    return low, high, labels


def refuse_tracers(*values: object) -> None:
    """The host's loop needs real numbers."""
    if _checks.is_traced(values):
        raise TypeError("minimize cannot be traced: inside jit or vmap, use jaxga.run")


def _warn_of_two_lists(lower: np.ndarray, upper: np.ndarray) -> None:
    """`([a, b], [c, d])` is two pairs to SciPy's optimisers, and (lower, upper) to `curve_fit`."""
    (a, c), (b, d) = lower.tolist(), upper.tolist()
    if b == c or not (a <= c and b <= d and (a < c or b < d)):
        return
    pairs, sides = _two_spellings(a, b, c, d)
    message = (
        f"bounds=([{a:g}, {b:g}], [{c:g}, {d:g}]) is read as a (lower, upper) pair for each "
        f"variable. To say so, write {pairs}. If you meant all lower bounds and then all upper "
        f"bounds, as curve_fit does, write {sides}"
    )
    if a > b or c > d:
        raise ValueError(f"variable {int(a <= b)} has a lower bound above its upper: {message}")
    _checks.warn(message)


def _warn_of_two_arrays(lower: np.ndarray | None, upper: np.ndarray | None) -> None:
    """A tuple of two arrays is (lower, upper) to us, and two pairs to SciPy's optimisers."""
    if lower is None or upper is None:
        return
    (a, b), (c, d) = lower.tolist(), upper.tolist()
    if b == c or not (a < b and c < d):
        return
    pairs, sides = _two_spellings(a, b, c, d)
    message = (
        f"bounds, a tuple of two arrays, is read as (lower, upper). To say so, write {sides}. If "
        f"you meant a pair for each variable, as SciPy's optimisers do, write {pairs}"
    )
    if a > c or b > d:
        raise ValueError(f"variable {int(a <= c)} has a lower bound above its upper: {message}")
    if (a < c) == (b < d):  # Both variables have a width, or surely by mistake neither has.
        _checks.warn(message)


def _two_spellings(a: float, b: float, c: float, d: float) -> tuple[str, str]:
    sides = f"scipy.optimize.Bounds(np.array([{a:g}, {b:g}]), np.array([{c:g}, {d:g}]))"
    return f"[({a:g}, {b:g}), ({c:g}, {d:g})]", sides


def _opened(side: Any, other: Any, infinity: float) -> Any:
    """Reads None as infinity where the other side has a bound. On both sides, it is no variable."""
    structure: Any
    leaves, structure = jax.tree.flatten(side, is_leaf=lambda leaf: leaf is None)
    theirs, alike = jax.tree.flatten(other, is_leaf=lambda leaf: leaf is None)
    opens = [mine is None and leaf is not None for mine, leaf in zip(leaves, theirs, strict=False)]
    if structure != alike or not any(opens):
        return side
    filled = [infinity if is_open else leaf for leaf, is_open in zip(leaves, opens, strict=True)]
    return in_key_order(structure.unflatten(filled), unsorted_key_order(side))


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
    refuse_stray_variables(bounds)
    if isinstance(bounds, str) or not np.iterable(bounds):
        raise TypeError(f"bounds cannot be {reprlib.repr(bounds)}: {_FORMS}")
    rows = np.asarray(bounds) if hasattr(bounds, "shape") else list(bounds)
    if isinstance(rows, np.ndarray) and rows.dtype == object:  # Such as a Series of pairs.
        rows = rows.tolist()
    if len(rows) == 0:
        raise ValueError("bounds is empty: give a (lower, upper) pair for at least one variable")
    pairs = _numbers(rows, (-np.inf, np.inf))
    if pairs is not None and pairs.shape == (len(rows), 2):
        return pairs
    index = next((i for i, row in enumerate(rows) if np.shape(_numbers(row)) != (2,)), 0)
    refuse_plain_dataclass("bounds", rows[index])
    raise ValueError(
        f"bounds: variable {index} has {reprlib.repr(rows[index])}, not two numbers: {_FORMS}"
    )


def _numbers(value: Any, for_none: Any = np.nan) -> Any:
    try:
        if np.iscomplexobj(value):
            return None
        if (array := np.asarray(value)).dtype == object:
            array = np.where(np.equal(array, np.array(None)), for_none, array)
        return np.asarray(array, float)
    except (TypeError, ValueError):
        return None
