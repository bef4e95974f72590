"""Finds a fixed index past the end of x. NumPy refuses one, but JAX reads the nearest entry."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxga._minimize.arguments import precision
from jaxga._minimize.compiled.traced import TracedProblem
from jaxga._runtime.tracing import traces_in

# How JAX prepares an index, in NumPy.
_ON_INDICES: dict[str, Callable[..., Any]] = {
    "add": lambda _, a, b: a + b,
    "lt": lambda _, a, b: a < b,
    "select_n": lambda _, which, *cases: np.choose(which, cases),
    "convert_element_type": lambda _, a: a,
    "broadcast_in_dim": lambda out, a: np.resize(a, out.aval.shape),
}
# How x becomes the leaves of a pytree.
_VIEWS = frozenset({"slice", "reshape", "squeeze", "convert_element_type", "broadcast_in_dim"})


def check_indices(traced: TracedProblem) -> None:
    """Raises NumPy's `IndexError` if f or a constraint reads a variable that is not there."""
    for part in traces_in(traced):
        if part.code.operations & {"dynamic_slice", "gather"}:
            with precision.scope(traced.dtype):
                _check(jax.make_jaxpr(lambda *xs, part=part: part(*xs))(*part.code.inputs))


def _check(closed: Any) -> None:
    known = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    views = {closed.jaxpr.invars[-1]}
    for step in closed.jaxpr.eqns:
        name, out = step.primitive.name, next(iter(step.outvars), None)
        values = [a.val if isinstance(a, Literal) else known.get(a) for a in step.invars]
        values = [np.asarray(value) if _is_index(value) else None for value in values]
        operand: Any = next(iter(step.invars), None)
        if isinstance(operand, Literal) or operand not in views:
            if name in _ON_INDICES and all(value is not None for value in values):
                known[out] = _ON_INDICES[name](out, *values)
        elif name in _VIEWS:
            views.add(out)
        else:
            for axis, indices in _reads(step, values):
                _refuse_outside(indices, axis, operand.aval.shape[axis])


def _is_index(value: Any) -> bool:
    return isinstance(value, int) or getattr(getattr(value, "dtype", None), "kind", "") in (
        "i",
        "b",
    )


def _reads(step: Any, values: list[Any]) -> list[tuple[int, Any]]:
    """The known indices of a plain `x[i]`, by axis. Other modes say what to do outside."""
    name, params = step.primitive.name, step.params
    if name == "dynamic_slice":
        starts = zip(params["slice_sizes"], values[1:], strict=False)
        return [
            (axis, at) for axis, (size, at) in enumerate(starts) if size == 1 and at is not None
        ]
    if name == "gather" and params["mode"].name == "PROMISE_IN_BOUNDS" and values[1] is not None:
        axes = params["dimension_numbers"].start_index_map
        return [(axis, values[1][..., column]) for column, axis in enumerate(axes)]
    return []


class MissingVariableError(IndexError):
    """The one fault that the host would not find again, if f is jitted."""


def _refuse_outside(indices: np.ndarray, axis: int, size: int) -> None:
    for index in indices[(indices < 0) | (indices >= size)][:1]:
        raise MissingVariableError(
            f"index {index - size * (index < 0)} is out of bounds for axis {axis} with size "
            f"{size}: f or a constraint reads a variable that the bounds do not list"
        )
