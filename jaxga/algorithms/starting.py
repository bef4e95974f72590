"""Starting points: checks the user's `x0`, and puts it in the place of the first candidates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._layout import describe
from jaxga.spaces import Space


def checked_x0(space: Space, x0: Any) -> Any:
    """Returns `x0` as a flat point, or as several rows, inside the bounds. None stays None."""
    if x0 is None:
        return None
    if space.layout is not None:
        x0 = space.layout.flatten("x0", x0)
    traced = _checks.is_traced(x0, space)
    wanted = f"x0 must have shape {(space.dim,)}, or (points, {space.dim}) for several points"
    try:
        points = jnp.asarray(x0, space.dtype) if traced else np.asarray(x0, space.dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}, but is {describe(x0)}") from error
    if points.ndim not in (1, 2) or points.shape[-1] != space.dim or points.size == 0:
        raise ValueError(f"{wanted}, but has shape {points.shape}")
    if not traced:
        _check_inside(space, np.atleast_2d(points))
    return points


def with_starting_points(genes: Array, x0: Array, asked_before: Array) -> Array:
    """Makes point i of `x0` the run's candidate i. `asked_before` counts earlier candidates."""
    if x0.ndim == 1:
        return genes.at[0].set(jnp.where(asked_before == 0, x0, genes[0]))
    rows = jnp.minimum(asked_before, len(x0)) + lax.iota(asked_before.dtype, len(genes))
    return jnp.where((rows < len(x0))[:, None], jnp.take(x0, rows, axis=0, mode="clip"), genes)


def _check_inside(space: Space, points: np.ndarray) -> None:
    # The bounds were rounded inward, so a point on one may be a last bit outside.
    lower, upper = np.asarray(space.lower), np.asarray(space.upper)
    inside = (points >= lower - abs(np.spacing(lower))) & (points <= upper + abs(np.spacing(upper)))
    if not inside.all():
        row, index = map(int, np.unravel_index(inside.argmin(), inside.shape))
        place = f"[{index}]" if space.layout is None else space.layout.name(index)[1:]
        which = f" in point {row}" if len(points) > 1 else ""
        raise ValueError(
            f"x0{place} = {points[row, index]}{which} is outside its bounds "
            f"({lower[index]}, {upper[index]}): move it inside, or widen them"
        )
