"""Reads points that a user wrote, such as `x0`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxga._checks import is_traced
from jaxga._kinds.base import Genes
from jaxga._layout import Layout, describe
from jaxga._plain import refuse_units


def flat_points(name: str, x: Any, layout: Layout | None, dim: int, dtype: np.dtype) -> Genes:
    """Returns a new flat point, or a row for each of several. `name` is what errors call x."""
    if layout is not None and not layout.flat:
        x = layout.flatten(name, x)
    refuse_units(name, x)
    wanted = f"{name} must have shape {(dim,)}, or (points, {dim}) for several points"
    try:
        points = jnp.asarray(x, dtype) if is_traced(x) else np.array(x, dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}, but is {describe(x)}") from error
    if points.ndim not in (1, 2) or points.shape[-1] != dim or points.size == 0:
        raise ValueError(f"{wanted}, but has shape {points.shape}")
    return points


def check_inside(
    name: str, points: Genes, lower: np.ndarray, upper: np.ndarray, layout: Layout | None
) -> None:
    """Refuses flat points that are not finite, or lie outside the bounds."""
    rows = np.atleast_2d(points)
    with np.errstate(over="ignore", invalid="ignore"):
        # The bounds were rounded inward, so a point on one may be a last bit outside.
        outside = (rows < lower - abs(np.spacing(lower))) | (rows > upper + abs(np.spacing(upper)))
    if (outside := outside | ~np.isfinite(rows)).any():
        row, index = map(int, np.unravel_index(outside.argmax(), outside.shape))
        place = f"[{index}]" if layout is None else layout.name(index)[1:]
        which = f" in point {row}" if len(rows) > 1 else ""
        raise ValueError(
            f"{name}{place} = {rows[row, index]}{which} is outside its bounds "
            f"({lower[index]}, {upper[index]}): move it inside, or widen them"
        )
