"""Reads a user's points, which on a pytree space may come as pytrees or as flat vectors."""

from typing import Any

import jax
import numpy as np

from jaxga.spaces import Space


def flat_points(name: str, points: Any, space: Space, flat_are_genes: bool = False) -> np.ndarray:
    """Returns the points' genes as one array, with the variables along its last axis."""
    if not flat_are_genes:
        _refuse_uneven_values(space)
    flat = None
    if space.layout is not None:
        try:
            flat = space.layout.flatten(name, points)
        except ValueError:
            # A flat array or list is welcome too. Any other pytree keeps the error about its shape.
            if not isinstance(points, np.ndarray | jax.Array | list):
                raise
    are_genes = flat is None and flat_are_genes
    flat = np.array(points, float) if flat is None else flat
    if space._scale is None or are_genes or flat.shape[-1:] != (space.dim,):
        return flat
    return space._scale.genes(flat)


def _refuse_uneven_values(space: Space) -> None:
    """An outside optimiser's points cannot fill a range of genes that stands for a few values."""
    if space._orders or (space._scale is not None and space._scale.of_grids(space.dtype)):
        raise ValueError(
            "the bias of points cannot be measured on a Permutation or on a logarithmic grid: "
            "leave those variables out of the space"
        )
