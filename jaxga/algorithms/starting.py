"""Starting points: checks the user's `x0`, and puts it in the place of the first candidates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._plain import shared_labels
from jaxga.spaces import Space
from jaxga.spaces._points import check_inside, flat_points


def checked_x0(space: Space, x0: Any) -> Any:
    """Returns the genes of `x0`, one row or several, inside the bounds. None stays None."""
    if x0 is None:
        return None
    if space._labels is not None:
        shared_labels({"x0": x0}, space._labels)
    traced, scale = _checks.is_traced(x0, space), space._scale
    points: Any = flat_points("x0", x0, space.layout, space.dim, space.dtype)
    if traced:
        points = jnp.asarray(points)
    else:
        box = space if scale is None else scale
        check_inside("x0", points, np.asarray(box.lower), np.asarray(box.upper), space.layout)
    return points if scale is None else scale.genes(points)


def with_starting_points(genes: Array, x0: Array, asked_before: Array) -> Array:
    """Makes point i of `x0` the run's candidate i. `asked_before` counts earlier candidates."""
    if x0.ndim == 1:
        return genes.at[0].set(jnp.where(asked_before == 0, x0, genes[0]))
    rows = jnp.minimum(asked_before, len(x0)) + lax.iota(asked_before.dtype, len(genes))
    return jnp.where((rows < len(x0))[:, None], jnp.take(x0, rows, axis=0, mode="clip"), genes)
