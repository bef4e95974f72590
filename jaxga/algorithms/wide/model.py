"""A quadratic model of f, fitted to samples, and the steps and the shape that it suggests.

A model is one symmetric matrix Q, with f(z) ≈ [1, z]ᵀ Q [1, z] up to a factor and a constant.
Points are columns here, which suits a CPU's vectors.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.platforms import per_platform
from jaxga._kernels.xla import in_turn_on_cpu, matmul
from jaxga.spaces._base import reciprocal

_PASSES = 6
_RIDGE = 1e-4
_SQUARINGS = 10
_SHAPING = 7  # So many of the first powers shape the samples.
_UNSHAPED = 2.4  # The weight that all lower powers would have, which goes to the identity.
_MOST_STRETCH = 1.2  # A power with a larger mean square follows a negative curvature.


def cholesky(matrix: Array) -> Array:
    return in_turn_on_cpu(lambda each: lax.linalg.cholesky(each, symmetrize_input=False), matrix)


def inverse(lower: Array) -> Array:
    """Inverts a lower triangular matrix."""

    def solve(lower: Array) -> Array:
        identity = jnp.eye(len(lower), dtype=lower.dtype)
        return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)

    return in_turn_on_cpu(solve, lower)


class Design(NamedTuple):
    """Weighted points, in coordinates in which a linear fit is one matrix product."""

    basis: Array  # (n + 1, points), with rows that are orthonormal under the weights.
    weights: Array  # They sum to 1.
    root: Array  # [1, z] = root @ basis.
    inverse_root: Array

    @classmethod
    def of(cls, z: Array, weights: Array) -> "Design":
        weights = weights * reciprocal(weights.sum())
        lifted = jnp.concatenate([jnp.ones_like(z[:1]), z])
        moments = matmul(lifted * weights[None], lifted.T)
        ridge = _RIDGE * jnp.eye(len(lifted), dtype=z.dtype) * (1 + moments)
        root = cholesky(moments + ridge)
        inverse_root = inverse(root)
        return cls(matmul(inverse_root, lifted), weights, root, inverse_root)


def fit(design: Design, values: Array, curvature: Array) -> tuple[Array, Array]:
    """Returns the model of these values by weighted least squares, and its error at each.

    Conjugate gradients start from an earlier `curvature`, so what too few points leave open stays
    as it was. A pass costs O(n²) a point, where the normal equations would cost O(n⁴).
    """
    basis, weights = design.basis, design.weights

    def predict(model: Array) -> Array:
        return jnp.sum(matmul(model, basis) * basis, axis=0)

    # First fit a plane, and the best multiple of the earlier curvature.
    earlier = matmul(design.root[1:].T, matmul(curvature, design.root[1:]))
    both = jnp.stack([values, predict(earlier)])
    planes = matmul(both * weights[None], basis.T)
    left, curved = both - matmul(planes, basis)
    factor = jnp.sum(weights * left * curved) * reciprocal(jnp.sum(weights * curved**2) + 1e-6)
    factor = jnp.maximum(factor, 0)
    first = np.eye(len(basis), 1, dtype=basis.dtype)
    plane = first * (planes[0] - factor * planes[1])[None]
    model, errors = factor * earlier + (plane + plane.T) / 2, left - factor * curved

    def improve(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        model, errors, direction, before = carry
        slope = matmul(basis * (weights * errors)[None], basis.T)
        size = jnp.sum(slope * slope)
        direction = slope + size * reciprocal(before) * direction
        # Errors are kept centred, since the constant would otherwise slow this n-fold.
        change = predict(direction)
        mean, square = jnp.sum(weights * change), jnp.sum(weights * change**2)
        length = size * reciprocal(square - mean**2)
        return model + length * direction, errors - length * (change - mean), direction, size

    start: tuple[Array, ...] = model, errors, jnp.zeros_like(model), jnp.ones_like(factor)
    # A loop compiles sooner, but costs a GPU two more kernels a pass.
    passes = partial(lax.fori_loop, 0, _PASSES, improve)
    model, errors, *_ = per_platform(start, cpu=passes, accelerator=partial(passes, unroll=True))
    return matmul(design.inverse_root.T, matmul(model, design.inverse_root)), errors


class Path(NamedTuple):
    """Steepest descent on a model, after 1, 2, 4, … small steps. It ends at Newton's step."""

    steps: Array
    lengths: Array
    powers: Array  # (I − H / size)^(2^k), for the Hessian H.

    @classmethod
    def of(cls, gradient: Array, hessian: Array) -> "Path":
        """Squaring one step's matrix doubles the steps. It needs no H that is definite."""
        # With the gradient in it, the rounding errors of a plane do not pass for curvature.
        size = jnp.sqrt(jnp.sum(hessian**2) + 0.25 * jnp.sum(gradient**2))
        slopes = jnp.pad(jnp.concatenate([gradient[:, None], hessian], axis=1), ((1, 0), (0, 0)))
        powers = [jnp.eye(len(slopes), dtype=slopes.dtype) - slopes * reciprocal(size)]
        for _ in range(_SQUARINGS):
            powers.append(matmul(powers[-1], powers[-1]))
        stack = jnp.stack(powers)
        lengths = jnp.sqrt(jnp.sum(stack[:, 1:, 0] ** 2, axis=1))
        # Along a negative curvature the steps overflow.
        finite = lengths < 1e15
        steps = jnp.where(finite[:, None], stack[:, 1:, 0], 0)
        return cls(steps, jnp.where(finite, lengths, 1e15), stack[:_SHAPING, 1:, 1:])

    @property
    def length(self) -> Array:
        return self.lengths[-1]

    def at(self, lengths: Array) -> Array:
        """Returns steps of about these lengths, a row each. Past its end the path goes straight."""
        before = jnp.pad(self.lengths[:-1], (1, 0))
        gained = (lengths[:, None] - before[None]) * reciprocal(self.lengths - before)[None]
        legs = self.steps - jnp.pad(self.steps[:-1], ((1, 0), (0, 0)))
        steps = jnp.sum(jnp.clip(gained, 0, 1)[:, :, None] * legs[None], axis=1)
        return steps * jnp.maximum(lengths * reciprocal(self.length), 1)[:, None]

    def squeeze(self, strength: Array) -> Array:
        """Returns about (I + strength × H / size)^(−1/2), scaled to a mean square of 1."""
        dim, dtype = self.powers.shape[-1], self.powers.dtype
        times = 2 ** np.arange(_SHAPING, dtype=dtype)
        weights = np.sqrt(times) * jnp.clip((strength + 1) / times - 1, 0, 1)
        bounded = jnp.sum(self.powers**2, axis=(1, 2)) < _MOST_STRETCH * dim
        terms = jnp.where(bounded[:, None, None], weights[:, None, None] * self.powers, 0)
        total = _UNSHAPED * jnp.eye(dim, dtype=dtype) + jnp.sum(terms, axis=0)
        return total * (math.sqrt(dim) * lax.rsqrt(jnp.sum(total**2)))
