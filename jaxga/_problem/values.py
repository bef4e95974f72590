"""Reads what the user's functions return. Every number is copied at once, or refused.

A function may write its next answer into the same array, and NumPy would coerce a unit, a mask or
a bool to a plain number in silence.
"""

import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxga._checks import is_traced
from jaxga._engine.records import Score
from jaxga._layout import describe
from jaxga._plain import refuse_units

_MORE_THAN_ONE = (
    "reduce it, with a sum for example. For several objectives use jaxga.pareto, for (value, "
    "constraint values) wrap f in jaxga.Constrained, and for (value, aux) pass has_aux=True"
)


def split_answer(answer: Any, constrained: bool, has_aux: bool) -> tuple[Any, Any, Any]:
    """Returns the value, the constraint values and the auxiliary output in what f returned."""
    if not constrained and not has_aux:
        return answer, None, None
    parts = list(answer) if isinstance(answer, tuple | list) else []
    if constrained and has_aux:
        if len(parts) == 2 and isinstance(parts[0], tuple | list):
            parts = [*parts[0], parts[1]]
        if len(parts) == 3:
            return parts[0], parts[1], parts[2]
        wanted = "with has_aux=True, a Constrained f must return (value, constraint values, aux)"
    elif len(parts) == 2:
        return (parts[0], parts[1], None) if constrained else (parts[0], None, parts[1])
    elif constrained:
        wanted = "a Constrained f must return a pair (value, constraint values)"
    else:
        wanted = "with has_aux=True, f must return a pair (value, aux)"
    raise TypeError(f"{wanted}, but its result is {describe(answer)}")


def objective_values(
    value: Any, objectives: int | None, rows: int | None = None, traced: DTypeLike | None = None
) -> Any:
    """Returns f's value as a new array: of shape () or (objectives,), after any axis of `rows`.

    It is NumPy's float64, or for `traced` code JAX's array of that dtype.
    """
    if value is None:
        raise TypeError("f returned None, but must return one number: is a `return` missing?")
    if objectives is None and rows is None and _holds_several(value):
        raise (ValueError if traced is None and _is_vector(value) else TypeError)(
            f"f must return one number, shape (), but returned {describe(value)}: {_MORE_THAN_ONE}"
        )
    if objectives is not None and isinstance(value, tuple | list):
        columns = [objective_values(each, None, rows, traced) for each in value]
        value = (np if traced is None else jnp).stack(columns, axis=-1)
    array = _real("f's value", value, traced)
    if objectives is not None:
        if array.shape == ((objectives,) if rows is None else (rows, objectives)):
            return array
        raise ValueError(
            f"f must return {objectives} objectives for every point"
            f"{'' if rows is None else f', a row for each of {rows}'}, but returned shape "
            f"{array.shape}: keep their number fixed, and use jaxga.minimize for a single one"
        )
    if rows is None:
        if array.size == 1:
            return array.reshape(())
        raise ValueError(
            f"f must return one number, shape (), for a point, but returned shape {array.shape}: "
            f"{_MORE_THAN_ONE}"
        )
    if array.size == rows and rows in (1, *array.shape):
        return array.reshape(rows)
    raise ValueError(
        f"with vectorized=True, f gets {rows} points, one a row, and must return values of shape "
        f"{(rows,)}, but returned shape {array.shape}: reduce over the last axis only, and pass "
        "has_aux=True if it returns (values, aux)"
    )


def constraint_values(values: Any, rows: int | None = None, traced: DTypeLike | None = None) -> Any:
    """Returns what a constraint gave as a new flat array, or as one with `rows` rows.

    Lists and dicts may nest, and may mix numbers with arrays. A dict counts in its written order.
    """
    parts = []
    for leaf in _leaves(values):
        if leaf is None or _is_bool(leaf):
            raise TypeError(
                "constraints must return real numbers that are to be ≤ 0, not a bool or None: for "
                f"a ≤ b, return a - b (got {reprlib.repr(values)})"
            )
        part = _real("a constraint's value", leaf, traced)
        if rows is not None and part.shape[:1] != (rows,):
            raise ValueError(
                f"the constraint values need a row for each of the {rows} points, but have shape "
                f"{part.shape}"
            )
        parts.append(part.ravel() if rows is None else part.reshape(rows, part.size // rows))
    if len(parts) == 1:
        return parts[0]
    xp = np if traced is None else jnp
    none = xp.zeros(0 if rows is None else (rows, 0), traced)
    return xp.concatenate([none, *parts], axis=-1)


def told_score(fitness: Any, constraints: Any, rows: int, objectives: int | None) -> Score:
    """Reads the arguments of `Algorithm.tell`. Arrays that are on a device stay there."""

    def dtype_for(values: Any) -> DTypeLike | None:
        return float if isinstance(values, jax.Array) or is_traced(values) else None

    values = _real("fitness", fitness, dtype_for(fitness))
    shape = (rows,) if objectives is None else (rows, objectives)
    if objectives is None and values.size == rows and rows in (1, *values.shape):
        values = values.reshape(rows)
    if values.shape != shape:
        raise ValueError(
            f"fitness must have shape {shape}, a row for each point asked, but has shape "
            f"{values.shape}"
        )
    if constraints is None:
        return Score(values)
    dtype = dtype_for(constraints)
    if isinstance(constraints, list) and len(constraints) == rows:  # An entry a point.
        each = [constraint_values(row, traced=dtype) for row in constraints]
        constraints = (np if dtype is None else jnp).stack(_equally_long(each))
    return Score(values, constraint_values(constraints, rows, dtype))


def _equally_long(rows: list[Any]) -> list[Any]:
    """A single value that is not finite stands for all of a point's."""
    size = max(map(len, rows))
    for row in rows:
        if len(row) != size and (len(row) != 1 or is_traced(row) or np.isfinite(row[0])):
            raise ValueError(
                f"constraints has {len(row)} values for one point and {size} for another: give "
                "every point as many"
            )
    return [row if len(row) == size else row.repeat(size) for row in rows]


def _leaves(values: Any) -> Iterator[Any]:
    if isinstance(values, Mapping):
        values = list(values.values())
    elif getattr(values, "dtype", None) == np.dtype(object) and np.ndim(values):
        refuse_units("a constraint's value", values)
        values = list(values)
    if isinstance(values, list | tuple):
        for item in values:
            yield from _leaves(item)
    else:
        yield values


def _is_bool(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    if isinstance(dtype, np.dtype):
        return dtype.kind == "b"
    # Other libraries have their own dtypes, and a DataFrame has one for each column.
    dtypes = getattr(leaf, "dtypes", ()) if dtype is None else [dtype]
    return isinstance(leaf, bool) or any("bool" in str(each).lower() for each in dtypes)


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(map(np.isscalar, value))


def _holds_several(value: Any) -> bool:
    return isinstance(value, Mapping) or (isinstance(value, list | tuple) and len(value) != 1)


def _real(name: str, value: Any, traced: DTypeLike | None) -> Any:
    if type(value) is not np.ndarray and not isinstance(value, float | jax.Array):
        refuse_units(name, value)
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        elif isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
            value = [_real(name, item, traced) for item in value]
    try:
        array = np.asarray(value) if traced is None else jnp.asarray(value)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} is {describe(value)}, not numbers: {_MORE_THAN_ONE}") from error
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} must hold real numbers, not a complex number: return its real part "
            "or its modulus"
        )
    if array.dtype.kind in "OUSmM" and not all(map(_is_number, array.ravel())):
        raise TypeError(
            f"{name} must hold real numbers, but is {reprlib.repr(value)}; and a map given as "
            "workers must return values, not futures"
        )
    return array.astype(np.float64 if traced is None else traced)


def _is_number(item: Any) -> bool:
    odd = isinstance(item, str | bytes | np.timedelta64 | np.datetime64)
    return hasattr(item, "__float__") and not odd
