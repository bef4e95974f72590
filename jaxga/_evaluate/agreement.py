"""Compares compiled code with the user's own functions, called as the user would call them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._evaluate.host import Evaluator
from jaxga._evaluate.traced import TracedProblem
from jaxga._problem import precision
from jaxga._runtime.tracing import traces_in

_KEY = np.array([1, 2], np.uint32)  # Both sides of a noisy f get it, so they draw alike.
_ROUNDINGS = 16
_PRODUCTS = frozenset({"dot_general", "conv_general_dilated"})


class Sighting(NamedTuple):
    """What the user's functions gave at a flat point: f, and then the constraints' raw values."""

    point: np.ndarray
    values: np.ndarray
    aux: Any
    is_double: bool  # Whether f's value came in float64.

    @classmethod
    def at(cls, evaluator: Evaluator, point: np.ndarray) -> "Sighting":
        with np.errstate(all="ignore"):
            value, aux = evaluator.alone(point, _KEY)
            raw = evaluator.constraint_values(point[None])
        return cls(point, np.hstack([float(value), *map(np.ravel, raw)]), aux, value.itemsize == 8)


def difference(
    traced: TracedProblem,
    seen: Sighting,
    sample: list[Sighting],
    *,
    found: float | None = None,
    is_result: bool = False,
) -> str | None:
    """Says how compiled code differs from a sighting by more than rounding, if it does.

    Args:
        traced, seen: The two sides.
        sample: Sightings across the box. They show how large the terms are whose rounding remains
            where the terms cancel, as at an optimum or on the edge of a constraint.
        found: The value that the search found there, which then stands for compiled f.
        is_result: Whether the point will be returned, and so must not overflow for the user.
    """
    theirs, ours = seen.values, traced.at(seen.point, _KEY).values.astype(np.float64)
    if found is not None:
        ours[0] = found
    if ours.shape != theirs.shape:
        return f"the constraints give {len(theirs) - 1} values, and {len(ours) - 1} when compiled"
    eps = _coarsest_rounding(traced)
    with np.errstate(all="ignore"):
        same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        if traced.dtype.itemsize > precision.users_own().itemsize:
            beyond = np.fmax(abs(ours), abs(seen.point).max()) > np.finfo(np.float32).max
            same |= ~np.isfinite(theirs) & (beyond | (not is_result))
        gap = np.where(same, 0, abs(ours - theirs))
        allowed = eps**0.5 / 4 * np.fmin(abs(ours), abs(theirs)) + _ROUNDINGS * eps * _typical(
            sample
        )
        allowed += np.finfo(np.float32).tiny * (eps > 1e-10)
        if not (gap <= allowed).all() and not traced.calls_host:
            allowed += _sensitivity(traced, seen.point, eps)
        wrong = np.flatnonzero(~same & ~(np.isfinite(gap) & (gap <= allowed)))
    if not len(wrong):
        return None
    at, place = wrong[0], np.array2string(seen.point, threshold=6, separator=", ")
    name = "a constraint" if at else "f"
    return f"at x = {place}, {name} gives {theirs[at]:.8g}, but {ours[at]:.8g} when compiled"


def _coarsest_rounding(traced: TracedProblem) -> float:
    dtypes = {traced.dtype, precision.users_own()}.union(
        *(t.code.dtypes for t in traces_in(traced))
    )
    if jax.default_backend() != "cpu" and traced.operations & _PRODUCTS:
        dtypes.add(jnp.dtype(jnp.bfloat16))  # Accelerators multiply matrices with fewer bits.
    return max(float(jnp.finfo(kind).eps) for kind in dtypes if jnp.issubdtype(kind, jnp.inexact))


def _typical(sample: list[Sighting]) -> Any:
    """The middle size of each value, so that one huge penalty or one zero does not set it."""
    sizes = np.abs([seen.values for seen in sample])
    return np.median(np.where(np.isfinite(sizes), sizes, 0), axis=0)


def _sensitivity(traced: TracedProblem, point: np.ndarray, eps: float) -> np.ndarray:
    """How much the values move when the point moves by a few roundings.

    It is measured just beside the point. A jump at the point itself is no rounding to the user, who
    would find the value from its other side.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(point)))
    moves = []
    for direction in (*signs, *-signs):
        near, far = (traced.at(point * (1 + n * eps * direction), _KEY).values for n in (2, 6))
        moves.append(np.nan_to_num(abs(far - near), posinf=0))
    return 2 * np.max(moves, axis=0)
