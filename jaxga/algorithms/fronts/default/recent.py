"""The latest evaluations, and a model of them that tells which candidates look best."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.ranking import NO_ROW
from jaxga._kernels.xla import in_turn_on_cpu, matmul, put_rows

_RIDGES = {4: 1e-4, 8: 1e-6}  # By the bytes in a float.


class Recent(NamedTuple):
    """Arrays with a row an entry, in which each new entry takes the place of the oldest."""

    arrays: tuple[Array, ...]
    next_row: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def empty(cls, *arrays: Array) -> "Recent":
        return cls(arrays, jnp.zeros((), np.int32), jnp.zeros((), np.int32))

    @property
    def used(self) -> Array:
        return lax.iota(np.int32, len(self.arrays[0])) < self.count

    def extended(self, wanted: Array, *batch: Array) -> "Recent":
        """Adds the wanted rows of a batch, or as many of the first of them as fit."""
        size, places = len(self.arrays[0]), jnp.cumsum(wanted, dtype=np.int32)
        rows = jnp.where(wanted & (places <= size), (self.next_row + places - 1) % size, NO_ROW)
        arrays = tuple(
            put_rows(old, rows, new) for old, new in zip(self.arrays, batch, strict=True)
        )
        added = jnp.minimum(places[-1], size)
        return Recent(arrays, (self.next_row + added) % size, jnp.minimum(self.count + added, size))


def interpolant(points: Array, targets: Array, used: Array) -> Callable[[Array], Array]:
    """Fits s(x) = Σᵢ wᵢ‖x − xᵢ‖³ + a·x + b to the used rows (Powell, 1992), for each column."""
    size, dim = points.shape
    columns = points.T

    def basis(point: Array) -> Array:
        # The tiny term keeps the slope finite at the points themselves.
        squares = ((columns - point[:, None]) ** 2).sum(axis=0) + 1e-20
        return jnp.concatenate([squares * jnp.sqrt(squares), point, jnp.ones(1, point.dtype)])

    active = jnp.pad(used, (0, dim + 1), constant_values=True)
    upper = jnp.vectorize(basis, signature="(n)->(k)")(points)
    system = jnp.concatenate([upper, jnp.pad(upper[:, size:].T, ((0, 0), (0, dim + 1)))])
    ridge = np.repeat([1, -1], [size, dim + 1]) * _RIDGES[points.dtype.itemsize]
    diagonal = jnp.diag(jnp.where(active, ridge.astype(points.dtype), 1))
    system = jnp.where(active[None] & active[:, None], system, 0) + diagonal
    wanted = jnp.pad(jnp.where(used[:, None], targets, 0), ((0, dim + 1), (0, 0)))
    weights = in_turn_on_cpu(jnp.linalg.solve, system, wanted)
    return lambda point: matmul(basis(point), weights)
