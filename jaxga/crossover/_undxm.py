"""The multi-parent form of unimodal normal distribution crossover."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.random import Shape
from jaxga._kernels.xla import in_turn_on_cpu
from jaxga.crossover._base import Crossover, Frame, dot


class UNDXm(Crossover, static=("m",)):
    """UNDX-m: one child, normal around the centroid of m + 1 parents and mostly in their span.

    Let dᵢ lead from the centroid p to parent i, and let D be one more parent's distance from the
    span. A child is p + Σ wᵢdᵢ + D·v over i ≤ m, where wᵢ ~ N(0, α²/m), and v is normal with
    deviation β √(3(m + 1) / (2(m + 2)(n − m))) in every direction orthogonal to the span (Kita,
    Ono and Kobayashi, 1999). In an algorithm, lengths are measured in box widths.

    Args:
        m: The dimension of the span. At 1 this is close to `UNDX`, and from n up there is no v.
        alpha, beta: The spreads within and across the span.

    >>> import jax, jaxga
    >>> in_a_plane = [[0.0, 0.0, 5.0], [1.0, 0.0, 5.0], [0.0, 1.0, 5.0], [1.0, 1.0, 5.0]]
    >>> (child,) = jaxga.crossover.UNDXm(2)(jax.random.key(0), in_a_plane)
    >>> round(float(child[2]), 4)
    5.0
    """

    m: int
    alpha: Any
    beta: Any

    def __init__(self, m: int = 2, alpha: float = 1.0, beta: float = 0.35) -> None:
        self.m = _checks.count("m", m)
        self.alpha = _checks.number("alpha", alpha, 0)
        self.beta = _checks.number("beta", beta, 0)

    def parent_count(self, dim: int) -> int:
        return self.m + 2

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        m, dtype, keys = self.m, parents.dtype, random.split(key, 3)
        # Offsets from one parent are exact where parents agree, as they do in a pinned variable.
        offsets = parents - parents[:1]
        centroid = offsets[:-1].mean(axis=0)
        span, last = offsets[:m] - centroid[None], offsets[-1] - centroid
        weights = random.normal(keys[0], (m, *shape[:-1], 1), dtype) / math.sqrt(m)
        step = centroid + jnp.asarray(self.alpha, dtype) * jnp.sum(weights * span, axis=0)
        if m < shape[-1]:
            free = jnp.broadcast_to(frame.width > 0, (*frame.width.shape[:-1], shape[-1]))
            basis = _basis(keys[1], frame.in_widths(span), free)
            height = _orthogonal_part(frame.in_widths(last), basis)
            directions = jnp.maximum(free.sum(dtype=dtype) - m, 1)
            variance = dot(height, height) * (1.5 * (m + 1) / (m + 2)) / directions
            noise = _orthogonal_part(random.normal(keys[2], shape, dtype), basis)
            step += jnp.asarray(self.beta, dtype) * jnp.sqrt(variance) * noise * frame.width
        return (parents[0] + step)[None]


def _basis(key: Array, vectors: Array, free: Array) -> Array:
    """Orthonormalises (m, ..., dim) vectors, with one QR factorisation for each mating."""
    # Where parents coincide, QR would fill the basis up with the first variables' axes, and those
    # variables would never move. Noise as small as a rounding error makes it fill up at random.
    size = jnp.abs(vectors).max(axis=(0, -1), keepdims=True)
    noise = jnp.where(free[None], random.normal(key, vectors.shape, vectors.dtype), 0)
    vectors = vectors / jnp.where(size > 0, size, 1) + jnp.finfo(vectors.dtype).eps * noise
    factorise = partial(in_turn_on_cpu, lambda columns: jnp.linalg.qr(columns).Q)
    q = jnp.vectorize(factorise, signature="(n,m)->(n,m)")(jnp.moveaxis(vectors, 0, -1))
    return jnp.moveaxis(q, -1, 0)


def _orthogonal_part(vector: Array, basis: Array) -> Array:
    return vector - jnp.sum(dot(vector[None], basis) * basis, axis=0)
