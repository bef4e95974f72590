"""The walls, and models of the constraints, in a distribution's standard coordinates z."""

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
_STIFFNESS = 1e4  # Holding a step to a limit is a penalty, so that limits may repeat each other.
# These are lengths in z.
_NEAR = 0.7  # A step keeps to a wall that is no further away than this.
_PUSH = 3.0  # A step of at most this length finds the constraints that it has to keep to.
_CENTRE_DEPTH, _PROBE_DEPTH = 0.5, 0.02  # How far inside the constraints they are put.
_TOLERATED = 0.25  # The share of the samples that may break a constraint.


class Limits(NamedTuple):
    """The points with normals @ z + bends × |z|² ≤ distances. The walls come first."""

    normals: Array  # Of length 1, or 0 for a limit that tells nothing.
    distances: Array
    bends: Array
    errors: Array  # How far from this model each constraint was, among the samples.
    broken: Array  # The share of the samples that broke each.
    samples: tuple[model.Design, Array] | None = None  # With the constraints' margins, in z's unit.

    @classmethod
    def of_walls(cls, space: Space, centre: Array, factor: Array) -> "Limits":
        """Takes the nearer wall of each variable."""
        lower, upper = space.gene_bounds
        span = gene_range(space)
        side = jnp.where(upper - centre < centre - lower, 1, -1).astype(factor.dtype)
        room = jnp.minimum(upper - centre, centre - lower) * reciprocal(span)
        per_length = jnp.where(space.glued | (span == 0), 0, lax.rsqrt(jnp.sum(factor**2, axis=1)))
        distances, zeros = jnp.minimum(room * per_length, 1e4), jnp.zeros_like(room)
        return cls((side * per_length)[:, None] * factor, distances, zeros, zeros, zeros)

    def with_constraints(self, z: Array, margins: Array, weights: Array) -> "Limits":
        """Adds a model of each constraint, fitted to its `margins` at the columns of z."""
        usable = jnp.isfinite(margins).all(axis=1)
        design = model.Design.of(z, jnp.where(usable, weights, 0))
        weights, margins = design.weights[None], jnp.where(usable[:, None], margins, 0).T
        margins *= reciprocal(jnp.max(jnp.abs(margins), axis=1))[:, None]
        rows = jnp.concatenate([jnp.sum(z**2, axis=0)[None], margins])
        # Without its mean, a margin that is far from 0 loses nothing to the fit's ridge.
        means = jnp.sum(rows * weights, axis=1, keepdims=True)
        fitted = matmul((rows - means) * weights, design.basis.T)
        left = rows - means - matmul(fitted, design.basis)
        planes = matmul(fitted, design.inverse_root).at[:, :1].add(means)
        bends = jnp.sum(weights * left[:1] * left[1:], axis=1) / (
            jnp.sum(weights * left[:1] ** 2) + 1
        )
        errors = jnp.sqrt(jnp.sum(weights * (left[1:] - bends[:, None] * left[:1]) ** 2, axis=1))
        planes = planes[1:] - bends[:, None] * planes[:1]
        per_length = reciprocal(jnp.sqrt(jnp.sum(planes[:, 1:] ** 2, axis=1)))
        added = Limits(
            normals=planes[:, 1:] * per_length[:, None],
            distances=jnp.clip(-planes[:, 0] * per_length, -1e4, 1e4),
            bends=jnp.clip(bends * per_length, -0.1, 0.1),
            errors=jnp.minimum(errors * per_length, 1),
            broken=jnp.sum(jnp.where(margins > 0, weights, 0), axis=1),
        )
        normals, distances, bends, errors, broken = map(
            jnp.concatenate, zip(self[:-1], added[:-1], strict=True)
        )
        samples = design, left[1:] * per_length[:, None]
        return Limits(normals, distances, bends, errors, broken, samples)

    def along(
        self, hessian: Array, gradient: Array, anchor: Array, whiten: Array
    ) -> tuple[Array, ...]:
        """Confines a model to the limits that stop a descent from `anchor`.

        It returns the nearest point on all of them, and the gradient and Hessian along them there.
        Across them the Hessian is as steep as the slope, which narrows the samples that way.
        """
        dim, slope = len(anchor), gradient + jnp.sum(hessian * anchor[None], axis=1)
        slack = self.distances - jnp.sum(self.normals * anchor[None], axis=1)
        size = jnp.sqrt(jnp.sum(slope**2))
        # About the length of Newton's step: a limit beyond it stops nothing.
        reach = 2 * size * reciprocal(jnp.sqrt(jnp.sum(hessian**2) / dim) + 1e-3 * size)
        if self.samples is None:  # For walls alone, each variable's own slope tells enough.
            sides, slopes = jnp.diagonal(self.normals), jnp.sum(whiten * slope[:, None], axis=0)
            held = (slack <= jnp.minimum(reach, _NEAR)) & (sides * slopes < 0)
        else:
            slack -= self.bends * jnp.sum(anchor**2)
            push = -jnp.minimum(reach, _PUSH) * reciprocal(size) * slope
            held = self._pulls(push[None], slack[None])[0] > 0
        normals, identity = (
            jnp.where(held[:, None], self.normals, 0),
            jnp.eye(dim, dtype=size.dtype),
        )
        root = model.inverse(model.cholesky(identity + _STIFFNESS * matmul(normals.T, normals)))
        free = matmul(root.T, root)
        wanted = jnp.sum(normals * slack[:, None], axis=0)
        start = anchor + _STIFFNESS * jnp.sum(free * wanted[None], axis=1)
        slope = gradient + jnp.sum(hessian * start[None], axis=1)
        tangent = jnp.sum(free * slope[None], axis=1)
        if self.samples is not None:  # The curvature is that of the Lagrangian.
            design, margins = self.samples
            multipliers = jnp.maximum(-_STIFFNESS * matmul(normals[dim:], tangent), 0)
            fitted, _ = model.fit(
                design, matmul(2 * multipliers, margins), jnp.eye(dim, dtype=size.dtype)
            )
            hessian += jnp.where(jnp.isfinite(fitted[1:, 1:]), fitted[1:, 1:], 0)
        across = 2 * jnp.sqrt(jnp.sum((slope - tangent) ** 2)) * (identity - free)
        return start, tangent, matmul(free, matmul(hessian, free)) + across

    def nearest(self, targets: Array) -> Array:
        """Moves each row to the nearest point that is inside by more than the models' errors.

        The first row is the next centre, and goes further inside so that more samples are feasible.
        """
        dim, is_centre = targets.shape[1], (np.arange(len(targets)) == 0)[:, None]
        depth = jnp.where(is_centre, _CENTRE_DEPTH, _PROBE_DEPTH).astype(targets.dtype)
        distances, found = (
            self.distances[None] - jnp.where(self.broken[None] > 0, depth, 0),
            targets,
        )

        def project(_: Array, found: Array) -> Array:
            squares = jnp.minimum(jnp.sum(found**2, axis=1, keepdims=True), 100 * dim)
            curved = self.bends[None] * squares + 0.4 * self.errors[None] * (0.2 + squares / dim)
            return targets - matmul(self._pulls(targets, distances - curved), self.normals)

        return lax.fori_loop(0, 2, project, found)

    def squeeze(self, pace: Array) -> Array:
        """Returns a matrix that narrows the samples across constraints that many of them broke."""
        crossed = jnp.where(jnp.abs(self.distances) < 2, self.broken - _TOLERATED, 0)
        strength = 4 * pace * jnp.maximum(crossed, 0) * (1 - self.errors)
        identity = jnp.eye(self.normals.shape[1], dtype=self.normals.dtype)
        precision = identity + matmul(self.normals.T * strength[None], self.normals)
        return model.inverse(model.cholesky(precision)).T

    def _pulls(self, targets: Array, distances: Array) -> Array:
        """Returns how far each limit pulls each target back, in a projection onto them all.

        This is accelerated gradient ascent on the dual problem, which takes a fixed time.
        """
        normals, excess = self.normals, matmul(targets, self.normals.T) - distances
        # Only limits within reach can bind, and their overlaps bound a safe step for each.
        near = excess > jnp.minimum(-2 * jnp.max(excess, axis=1, keepdims=True), 0) - 1
        overlap = jnp.abs(matmul(normals, normals.T))
        rates = jnp.where(near, reciprocal(matmul(near.astype(overlap.dtype), overlap)), 0)

        def ascend(carry: tuple[Array, Array], momentum: Array) -> tuple[tuple[Array, Array], None]:
            pulls, before = carry
            ahead = pulls + momentum * (pulls - before)
            slope = excess - matmul(matmul(ahead, normals), normals.T)
            return (jnp.maximum(ahead + rates * slope, 0), pulls), None

        count, zeros = np.arange(_PASSES, dtype=targets.dtype), jnp.zeros_like(excess)
        return lax.scan(ascend, (zeros, zeros), count / (count + 3))[0][0]
