"""Finds a fixed index past the end of x. NumPy refuses one, but JAX reads the nearest entry."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_ADVICE = "f or a constraint reads a variable that the bounds do not list"
# How JAX prepares an index, in NumPy.
_ON_INDICES: dict[str, Callable[..., Any]] = {
    "add": lambda _, a, b: a + b,
    "lt": lambda _, a, b: a < b,
    "select_n": lambda _, which, *cases: np.choose(which, cases),
    "convert_element_type": lambda _, a: a,
    "device_put": lambda _, a, *others: a,
    "broadcast_in_dim": lambda out, a: np.resize(a, out.aval.shape),
}
# How x becomes the leaves of a pytree.
_VIEWS = frozenset({"slice", "reshape", "squeeze", "convert_element_type", "broadcast_in_dim"})
_MOST_INDICES = 10_000


def check_indices(closed: Any) -> None:
    """Raises NumPy's `IndexError` if a jaxpr reads past the end of its last argument."""
    _check(closed, {closed.jaxpr.invars[-1]}, {})


def is_missing_variable(error: BaseException) -> bool:
    """Says whether `check_indices` raised this error."""
    return isinstance(error, IndexError) and str(error).endswith(_ADVICE)


def _check(closed: Any, views: set[Any], known: dict[Any, Any]) -> None:
    """`views` are the variables that stand for x, and `known` those whose values are fixed."""
    known |= dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    for step in closed.jaxpr.eqns:
        name = step.primitive.name
        out: Any = next(iter(step.outvars), None)
        is_view = [not isinstance(atom, Literal) and atom in views for atom in step.invars]
        if name == "jit" and any(is_view):
            inner = step.params["jaxpr"]
            inputs = list(zip(inner.jaxpr.invars, step.invars, is_view, strict=True))
            fixed = {var: _index(atom, known) for var, atom, _ in inputs}
            _check(inner, {var for var, _, view in inputs if view}, fixed)
        elif name in _VIEWS and is_view[0]:
            views.add(out)
        elif name in _ON_INDICES:
            values = [_index(atom, known) for atom in step.invars]
            if all(value is not None for value in values) and out.aval.size <= _MOST_INDICES:
                known[out] = _ON_INDICES[name](out, *values)
        elif name in ("dynamic_slice", "gather") and is_view[0]:
            for axis, indices in _reads(step, [_index(atom, known) for atom in step.invars[1:]]):
                _refuse_outside(indices, axis, step.invars[0].aval.shape[axis])


def _index(atom: Any, known: dict[Any, Any]) -> np.ndarray | None:
    value = atom.val if isinstance(atom, Literal) else known.get(atom)
    if value is None or isinstance(value, jax.core.Tracer):
        return None
    is_whole = getattr(atom.aval.dtype, "kind", None) in ("i", "b")
    return np.asarray(value) if is_whole and atom.aval.size <= _MOST_INDICES else None


def _reads(step: Any, indices: list[Any]) -> list[tuple[int, Any]]:
    """The known indices of a plain `x[i]`, by axis. Other modes say what to do outside."""
    if step.primitive.name == "dynamic_slice":
        starts = enumerate(zip(step.params["slice_sizes"], indices, strict=False))
        return [(axis, at) for axis, (size, at) in starts if size == 1 and at is not None]
    if step.params["mode"].name != "PROMISE_IN_BOUNDS" or indices[0] is None:
        return []
    axes = step.params["dimension_numbers"].start_index_map
    return [(axis, indices[0][..., column]) for column, axis in enumerate(axes)]


def _refuse_outside(indices: np.ndarray, axis: int, size: int) -> None:
    for index in indices[(indices < 0) | (indices >= size)][:1]:
        written = index - size * (index < 0)
        raise IndexError(
            f"index {written} is out of bounds for axis {axis} with size {size}: {_ADVICE}"
        )
