"""Reads a user's points, which on a pytree space may come as pytrees or as flat vectors."""

from typing import Any

import jax
import numpy as np

from jaxga.spaces import Space


def flat_points(name: str, points: Any, space: Space) -> np.ndarray:
    """Returns the points as one array, with the variables along its last axis."""
    if space.layout is not None:
        try:
            return space.layout.flatten(name, points)
        except ValueError:
            # A flat array or list is welcome too. Any other pytree keeps the error about its shape.
            if not isinstance(points, np.ndarray | jax.Array | list):
                raise
    return np.array(points, float)
