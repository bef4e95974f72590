"""What a descent knows of the curvature of f: n axes, along which f looks like a sphere.

With the axes as the columns of Z, the inverse Hessian is Z Zᵀ, which stays positive definite under
any rounding. Differences along these axes are equally accurate however ill-conditioned f is
(Coope, 1989). Lengths are in box widths.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import matmul, take_rows
from jaxga.spaces._base import reciprocal

# Beyond this many variables, only the last few updates are kept.
_MOST_DENSE = 200
_KEPT_UPDATES = 32
# Beyond this many variables, the first update shrinks all axes to so many times what it measured.
_MOST_KEPT_LONG, _LONG = 100, 2


class Dense(NamedTuple):
    """All the axes, one a row."""

    axes: Array

    def rows(self, which: Array) -> Array:
        return take_rows(self.axes, which)

    def step(self, amounts: Array) -> Array:
        """Returns the step that goes so far along each axis."""
        return jnp.sum(amounts[:, None] * self.axes, axis=0)

    def slopes(self, gradient: Array) -> Array:
        """Returns the slope along each axis."""
        return jnp.sum(self.axes * gradient[None], axis=1)

    def least_growth(self, fitting: Array) -> Array | int:
        """The least factor on all squared lengths, if `fitting` would suit the last step.

        Long axes learn soonest, but each takes a step to shorten. That is too slow for many.
        """
        dim = len(self.axes)
        if dim <= _MOST_KEPT_LONG:
            return 1
        unturned = jnp.count_nonzero(self.axes) <= dim
        return jnp.where(unturned, jnp.minimum(_LONG**2 * fitting, 1), 1)

    def changed(self, scales: Array, move: Array, shear: Array) -> "Dense":
        """Stretches the axes by `scales`, then adds to each its `shear` times the step `move`."""
        return Dense(scales[:, None] * self.axes + shear[:, None] * self.step(scales * move)[None])

    def arrived(self, begins: Array, walled: Array, hit: Array) -> tuple["Dense", Array]:
        """Gives each variable that has just `hit` a wall an axis of its own, which no other shares.

        Every other axis then lies in the wall. Returns the metric, and whether it is blank.
        """
        dim, hits = len(hit), jnp.sum(hit, dtype=np.int32)
        lengths = jnp.sqrt(jnp.sum(self.axes**2, axis=0))
        # A reflection turns the axes so that only one has any of that variable, and keeps Z Zᵀ.
        shares = take_rows(self.axes.T, lax.argmax(hit, 0, np.int32))
        normal = shares + jnp.where(hit, jnp.where(shares < 0, -lengths, lengths), 0)
        weight = jnp.where(hits == 1, 2 * reciprocal(jnp.sum(normal**2)), 0)
        turned = self.axes - weight * normal[:, None] * self.step(normal)[None]
        alone = walled | begins | (hits > 1)
        own = jnp.eye(dim, dtype=lengths.dtype) * jnp.where(begins, 1, lengths)[None]
        return Dense(jnp.where(alone[:, None] | alone[None], own, turned)), begins


class Sparse(NamedTuple):
    """The variables' own axes, and a few changes to them. Memory and time are linear in n."""

    lengths: Array
    steps: Array  # Axis j is lengths[j] along variable j, plus the sum of shears[k, j] × steps[k].
    shears: Array
    updates: Array

    def rows(self, which: Array) -> Array:
        own = which[:, None] == lax.iota(np.int32, len(self.lengths))[None]
        changes = matmul(take_rows(self.shears.T, which), self.steps)
        return jnp.where(own, self.lengths[None], 0) + changes

    def step(self, amounts: Array) -> Array:
        return self.lengths * amounts + matmul(matmul(self.shears, amounts), self.steps)

    def slopes(self, gradient: Array) -> Array:
        return self.lengths * gradient + matmul(matmul(self.steps, gradient), self.shears)

    def least_growth(self, fitting: Array) -> Array:
        """There is no time to shorten each axis, so the first update may shrink them all."""
        return jnp.where(self.updates == 0, 0, 1)

    def changed(self, scales: Array, move: Array, shear: Array) -> "Sparse":
        newest = (lax.iota(np.int32, _KEPT_UPDATES) == self.updates)[:, None]
        return Sparse(
            lengths=scales * self.lengths,
            steps=jnp.where(newest, self.step(scales * move)[None], self.steps),
            shears=jnp.where(newest, shear[None], scales[None] * self.shears),
            updates=self.updates + jnp.any(shear != 0).astype(np.int32),
        )

    def arrived(self, begins: Array, walled: Array, hit: Array) -> tuple["Sparse", Array]:
        """Forgets everything at a new wall, or when there is no room for another change."""
        blank = begins | hit.any() | (self.updates == _KEPT_UPDATES)
        lengths, shears = jnp.where(blank, 1, self.lengths), jnp.where(blank, 0, self.shears)
        steps = jnp.where(blank, 0, self.steps)
        return Sparse(lengths, steps, shears, jnp.where(blank, 0, self.updates)), blank


def blank_metric(dim: int, dtype: Any) -> Dense | Sparse:
    """Returns the variables' own axes, each one box width long."""
    if dim <= _MOST_DENSE:
        return Dense(jnp.eye(dim, dtype=dtype))
    changes = jnp.zeros((_KEPT_UPDATES, dim), dtype)
    return Sparse(jnp.ones(dim, dtype), changes, changes, jnp.zeros((), np.int32))


def bfgs_shear(move: Array, change: Array, length: Array, curvature: Array) -> Array:
    """Returns the `shear` of the BFGS update in product form (Brodlie et al., 1973).

    `move` changed the slopes by `change`; `length` is move · move, and `curvature` move · change.
    """
    return move * lax.rsqrt(length) * lax.rsqrt(curvature) - change / curvature
