"""Turns the bounds and grids that a user wrote into checked arrays.

Concrete input is handled in float64 NumPy, so building a space compiles nothing and rounds once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._checks import is_traced
from jaxga._kinds.base import Domain
from jaxga._runtime.versions import X64_SCOPE

# Genes reach a few box widths outside the box before they are repaired.
_HEADROOM = 64

_Refuse = Callable[[np.ndarray, str], None]


class Grid(NamedTuple):
    """Allowed values: the multiples of `step` from `first` to `last`. A step of 0 allows any."""

    step: Array
    first: Array
    last: Array


class Box(NamedTuple):
    """The user's box, rounded inward to the working precision."""

    lower: Array
    upper: Array
    grid: Grid | None
    periodic: Array | None


def parse_box(domain: Domain, dtype: Any, name: Callable[[int], str] = str) -> Box:
    """Checks and converts flat bounds and settings. `name` spells a variable for errors."""
    lower, upper, step, integrality, periodic, _ = domain
    single = all(getattr(bound, "dtype", None) == np.float32 for bound in (lower, upper))
    dtype = working_dtype(dtype, single)
    xp: Any = jnp if is_traced(domain) else np
    lower, upper = read_bounds_of(lower, upper, xp)
    dim, refuse = len(lower), refuser(lower, upper, name)
    if xp is np:
        _check_bounds(lower, upper, dtype, refuse)
    integral = read_mask("integrality", integrality, dim, xp)
    grid = _parse_grid(lower, upper, step, integral, xp, refuse)
    if grid is not None:
        first, last = _round_inward(grid.first, grid.last, dtype)
        grid = Grid(grid.step.astype(dtype), first, last)
    return Box(*_round_inward(lower, upper, dtype), grid, read_mask("periodic", periodic, dim, xp))


def read_bounds_of(lower: Any, upper: Any, xp: Any) -> tuple[Any, Any]:
    """Returns flat bounds as two arrays of one length."""
    lower, upper = _numbers("lower", lower, xp), _numbers("upper", upper, xp)
    if lower.ndim == upper.ndim == 0:
        raise ValueError(
            "lower and upper are both scalars, so the number of variables is unknown: "
            "pass a sequence, such as [-5] * 10, or a pytree of that shape as like="
        )
    dim = len(lower if lower.ndim else upper)
    if dim == 0:
        raise ValueError("lower and upper are empty: give a bound for at least one variable")
    return _per_variable("lower", lower, dim, xp), _per_variable("upper", upper, dim, xp)


def read_step(step: Any, dim: int, xp: Any) -> Any:
    """Returns each variable's step, and 0 where it has none."""
    return _per_variable("step", _numbers("step", 0 if step is None else step, xp), dim, xp)


def read_mask(name: str, value: Any, dim: int, xp: Any) -> Any:
    """Returns a bool a variable, or None if none is marked. As in SciPy, [True] marks all."""
    if value is None:
        return None
    mask = _numbers(name, value, xp)
    mask = _per_variable(name, mask[0] if mask.shape == (1,) else mask, dim, xp)
    if xp is not np:
        return mask != 0
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"{name} must hold True or False for each variable, got {value!r}")
    return mask != 0 if mask.any() else None


def refuser(lower: Any, upper: Any, name: Callable[[int], str]) -> _Refuse:
    """Returns a function that raises an error about the first marked variable, if there is one."""

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            at = int(bad.argmax())
            raise ValueError(
                f"variable {name(at)} has bounds ({lower[at]}, {upper[at]}): {problem}"
            )

    return refuse


def largest_bound(dtype: np.dtype) -> float:
    """The greatest size that a bound may have in this precision."""
    return float(np.finfo(dtype).max) / _HEADROOM


def working_dtype(requested: Any, single: bool) -> np.dtype:
    """Returns the precision of a space. `single` says that its bounds came as float32."""
    widest = jax.dtypes.canonicalize_dtype(np.float64)
    if requested is None:
        return np.dtype(np.float32 if single else widest)
    if np.dtype(requested) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {np.dtype(requested)}")
    if np.dtype(requested).itemsize > widest.itemsize:
        raise ValueError(f"dtype is float64 but JAX is in 32-bit mode: use `{X64_SCOPE}`")
    return np.dtype(requested)


def _numbers(name: str, value: Any, xp: Any) -> Any:
    try:
        array = xp.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a flat sequence of numbers, got {value!r}") from error
    if array.ndim > 1:
        raise ValueError(f"{name} must be a flat sequence of numbers, got shape {array.shape}")
    return array


def _per_variable(name: str, array: Any, dim: int, xp: Any) -> Any:
    if array.shape not in ((), (dim,)):
        raise ValueError(
            f"{name} has {len(array)} entries for {dim} variables: give one each, or a scalar"
        )
    return xp.broadcast_to(array, (dim,))


def _check_bounds(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype, refuse: _Refuse) -> None:
    size, limit = np.maximum(abs(lower), abs(upper)), largest_bound(dtype)
    refuse(~np.isfinite(size), "both must be finite numbers; choose a search range")
    refuse(lower > upper, "the lower exceeds the upper; swap them")
    refuse(size > limit, f"{dtype} allows up to {limit:.0e}; rescale the variable")


def _parse_grid(
    lower: Any, upper: Any, step: Any, integral: Any, xp: Any, refuse: _Refuse
) -> Grid | None:
    if step is None and integral is None:
        return None
    step = read_step(step, len(lower), xp)
    if xp is np:
        bad = ~(np.isfinite(step) & (step >= 0))
        refuse(bad, "its step must be positive, or 0 for a continuous variable")
        if integral is not None:
            refuse(integral & (step % 1 != 0), "integrality needs a whole step")
    if integral is not None:
        step = xp.where(integral & (step == 0), 1.0, step)
    spacing = xp.where(step > 0, step, 1.0)
    # 0.6 / 0.2 is just below 3 in floating point, and must still count as 3.
    slack = 4 * xp.finfo(lower.dtype).eps
    low, high = lower / spacing, upper / spacing
    low, high = xp.ceil(low - abs(low) * slack), xp.floor(high + abs(high) * slack)
    if xp is np:
        problem = "no value of its grid (integrality or step) lies between them; widen them"
        refuse((step > 0) & (low > high), problem)
        if not step.any():
            return None
    first = xp.where(step > 0, xp.clip(low * spacing, lower, upper), lower)
    return Grid(step, first, xp.where(step > 0, xp.clip(high * spacing, lower, upper), upper))


def _round_inward(lower: Any, upper: Any, dtype: np.dtype) -> tuple[Any, Any]:
    low, high = lower.astype(dtype), upper.astype(dtype)
    if not isinstance(low, np.ndarray):
        return low, high
    inner_low = np.where(low < lower, np.nextafter(low, dtype.type(np.inf)), low)
    inner_high = np.where(high > upper, np.nextafter(high, dtype.type(-np.inf)), high)
    # XLA reads subnormal numbers as 0, which would put a bound of 1e-50 outside the box.
    tiny = np.finfo(dtype).tiny
    inner_low = np.where(abs(inner_low) < tiny, tiny * (lower > 0), inner_low).astype(dtype)
    inner_high = np.where(abs(inner_high) < tiny, 0 - tiny * (upper < 0), inner_high).astype(dtype)
    # No float32 lies inside a box such as (0.1, 0.1): the nearest has to do.
    empty = inner_low > inner_high
    return np.where(empty, low, inner_low), np.where(empty, low, inner_high)
