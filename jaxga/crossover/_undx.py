"""Unimodal normal distribution crossover."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.random import Shape
from jaxga._kernels.xla import in_turn_on_cpu, materialize, matmul
from jaxga.crossover._base import Crossover, Frame, opposite_pair


class UNDX(Crossover, static=("basis",)):
    """Two opposite children, normal around the midpoint of two parents and along their line.

    A child is m ± Q(σ₁z₁, σ₂z₂, …, σ₂zₙ), where Q is an orthonormal basis whose first vector joins
    the parents, σ₁ = α d₁ and σ₂ = β d₂ / √n. d₁ is the parents' distance and d₂ is a third
    parent's distance from their line (Ono, Kita and Kobayashi, "A robust real-coded genetic
    algorithm using unimodal normal distribution crossover augmented by uniform crossover"). In an
    algorithm, lengths are measured in box widths, so the variables' units do not matter.

    Args:
        alpha, beta: The spreads along and across the line.
        basis: "householder" applies Q in factored form, at O(n) a child. "qr" builds the same Q
            with `jnp.linalg.qr`, at O(n²).

    >>> import jax, jaxga
    >>> parents = [[0.0, 0.0], [2.0, 2.0], [0.0, 1.0]]
    >>> jaxga.crossover.UNDX()(jax.random.key(0), parents).mean(axis=0).round(3)
    Array([1., 1.], dtype=float32)
    """

    alpha: Any
    beta: Any
    basis: str

    def __init__(
        self, alpha: float = 0.5, beta: float = 0.35, *, basis: str = "householder"
    ) -> None:
        self.alpha = _checks.number("alpha", alpha, 0)
        self.beta = _checks.number("beta", beta, 0)
        self.basis = _checks.choice("basis", basis, ("householder", "qr"))

    def parent_count(self, dim: int) -> int:
        return 3

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        dtype = parents.dtype
        per_width = jnp.where(frame.width > 0, 1 / frame.width, 0)
        line, third = (parents[1] - parents[0]) * per_width, (parents[2] - parents[0]) * per_width
        length = jnp.sqrt(_dot(line, line))
        axis = line * jnp.where(length > 0, 1 / length, 0)
        height = third - _dot(third, axis) * axis
        beta = jnp.asarray(self.beta, dtype) / math.sqrt(shape[-1])
        across = beta * jnp.sqrt(_dot(height, height))
        # Identical parents define no line: the spread is even, and any axis will do.
        along = jnp.where(length > 0, jnp.asarray(self.alpha, dtype) * length, across)
        first = lax.broadcasted_iota(jnp.int32, axis.shape, axis.ndim - 1) == 0
        axis = jnp.where(length > 0, axis, first.astype(dtype))
        spread = jnp.where(first, along, across)
        if shape[0] > axis.shape[0]:  # Once a family, and not again for each of its children.
            axis, spread = materialize(jnp.stack([axis, spread]))
        steps = spread * random.normal(key, shape, dtype)
        rotate = _reflect if self.basis == "householder" else _multiply_by_q
        return opposite_pair(
            (parents[0] + parents[1]) / 2, rotate(axis, first, steps) * frame.width
        )


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


def _reflect(axis: Array, first: Array, steps: Array) -> Array:
    """Applies the reflection I − vvᵀ / |v₁| that swaps the first coordinate axis with ∓`axis`."""
    lead = axis[..., :1]
    mirror = jnp.where(first, axis + jnp.where(lead < 0, -1, 1).astype(axis.dtype), axis)
    return steps - mirror * (_dot(mirror, steps) / (1 + jnp.abs(lead)))


def _multiply_by_q(axis: Array, first: Array, steps: Array) -> Array:
    complete_qr = partial(in_turn_on_cpu, lambda a: tuple(jnp.linalg.qr(a, mode="complete")))
    q, r = jnp.vectorize(complete_qr, signature="(n,k)->(n,n),(n,k)")(axis[..., None])
    # QR skips the reflection for an axis that is already in place; give it the usual sign.
    skipped = (r[..., 0, :] * axis[..., :1] > 0) & first
    return matmul(q, jnp.where(skipped, -steps, steps)[..., None])[..., 0]
