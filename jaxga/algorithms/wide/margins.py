"""Linear models of the constraints, which keep a distribution's probes feasible."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import matmul
from jaxga.algorithms.es.walls import gene_range
from jaxga.algorithms.wide import model
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

_PASSES = 40
_BACKOFF = 1.0
_INSIDE = 0.5
_TOLERATED = 0.25
_SQUEEZE = 4.0
_EDGE = 0.02


class Limits(NamedTuple):
    """The points z with normals @ z ≤ distances, in a distribution's standard coordinates."""

    normals: Array  # Of length 1, or 0 for a constraint that tells nothing.
    distances: Array
    errors: Array  # How far from its plane each constraint was, among the samples.
    broken: Array  # The share of the samples that broke each.

    @classmethod
    def of(
        cls, space: Space, centre: Array, factor: Array, z: Array, margins: Array, weights: Array
    ) -> "Limits":
        """Fits a plane to each constraint's `margins` at the columns of z, and adds the walls."""
        usable = jnp.isfinite(margins).all(axis=1)
        design = model.Design.of(z, jnp.where(usable, weights, 0))
        margins = jnp.where(usable[:, None], margins, 0).T
        margins *= reciprocal(jnp.max(jnp.abs(margins), axis=1))[:, None]
        weights = design.weights[None]
        # Without its mean, a margin that is far from 0 loses nothing to the fit's ridge.
        means = jnp.sum(margins * weights, axis=1)
        centred = margins - means[:, None]
        fitted = matmul(centred * weights, design.basis.T)
        errors = jnp.sqrt(jnp.sum(weights * (centred - matmul(fitted, design.basis)) ** 2, axis=1))
        planes = matmul(fitted, design.inverse_root)
        broken = jnp.sum(jnp.where(margins > 0, weights, 0), axis=1)

        lower, upper = space.gene_bounds
        side = jnp.where(upper - centre < centre - lower, 1, -1).astype(z.dtype)
        room = jnp.minimum(upper - centre, centre - lower) * reciprocal(gene_range(space))
        walls = jnp.where(space.glued, 0, side)[:, None] * factor
        normals, zeros = jnp.concatenate([planes[:, 1:], walls]), jnp.zeros_like(room)
        per_length = reciprocal(jnp.sqrt(jnp.sum(normals**2, axis=1)))
        return cls(
            normals=normals * per_length[:, None],
            distances=jnp.clip(
                jnp.concatenate([-means - planes[:, 0], room]) * per_length, -1e4, 1e4
            ),
            errors=jnp.minimum(jnp.concatenate([errors, zeros]) * per_length, 1),
            broken=jnp.concatenate([broken, zeros]),
        )

    def nearest(self, targets: Array) -> Array:
        """Moves each row to the nearest point that is inside by more than the planes' errors.

        The first row is the next centre, and goes further inside so that more samples are feasible.
        This is accelerated gradient ascent on the dual problem, which takes a fixed time.
        """
        dim, is_centre = targets.shape[1], (np.arange(len(targets)) == 0)[:, None]
        depth = jnp.where(is_centre, _INSIDE, _EDGE).astype(targets.dtype)
        inside = jnp.where((self.broken > 0)[None], depth, 0)

        def project(limits: Array) -> Array:
            # Only limits within reach can bind, and their overlaps bound a safe step for each.
            excess = matmul(targets, self.normals.T) - limits
            near = excess > jnp.minimum(-2 * jnp.max(excess, axis=1, keepdims=True), 0) - 1
            overlap = jnp.abs(matmul(self.normals, self.normals.T))
            rates = jnp.where(near, reciprocal(matmul(near.astype(overlap.dtype), overlap)), 0)

            def ascend(
                carry: tuple[Array, Array], momentum: Array
            ) -> tuple[tuple[Array, Array], None]:
                pulls, before = carry
                ahead = pulls + momentum * (pulls - before)
                slope = excess - matmul(matmul(ahead, self.normals), self.normals.T)
                return (jnp.maximum(ahead + rates * slope, 0), pulls), None

            count, zeros = np.arange(_PASSES, dtype=targets.dtype), jnp.zeros_like(excess)
            (pulls, _), _ = lax.scan(ascend, (zeros, zeros), count / (count + 3))
            return targets - matmul(pulls, self.normals)

        # A curved constraint leaves its plane with the square of the distance.
        first = project(self.distances[None] - inside)
        far = 0.5 + jnp.sum(first**2, axis=1, keepdims=True) / dim
        return project(
            self.distances[None] - inside - _BACKOFF * self.errors[None] * jnp.minimum(far, 10)
        )

    def squeeze(self, pace: Array) -> Array:
        """Returns a matrix that narrows the samples across constraints that many of them broke."""
        crossed = jnp.where(jnp.abs(self.distances) < 2, self.broken - _TOLERATED, 0)
        strength = pace * _SQUEEZE * jnp.maximum(crossed, 0) * (1 - self.errors)
        identity = jnp.eye(self.normals.shape[1], dtype=self.normals.dtype)
        precision = identity + matmul(self.normals.T * strength[None], self.normals)
        return model.inverse(model.cholesky(precision)).T
