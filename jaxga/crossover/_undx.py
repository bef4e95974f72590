"""Unimodal normal distribution crossover."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.geometry import base_and_height, per_length, row_sums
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
        line, third = (frame.in_widths(parents[n] - parents[0]) for n in (1, 2))
        length, height = base_and_height(line, third)
        across = jnp.asarray(self.beta, dtype) / math.sqrt(shape[-1]) * height
        # Identical parents define no line: the spread is even, and any axis will do.
        along = jnp.where(length > 0, jnp.asarray(self.alpha, dtype) * length, across)
        first = (np.arange(shape[-1]) == 0).reshape((1,) * (line.ndim - 1) + (-1,))
        noise = random.normal(key, shape, dtype)
        if self.basis == "householder":
            steps = _reflected(noise, first, line, length, along, across)
        else:
            length, along, across = (each[..., None] for each in (length, along, across))
            axis = jnp.where(length > 0, line * per_length(length), first.astype(dtype))
            steps = _multiply_by_q(axis, first, jnp.where(first, along, across) * noise)
        return opposite_pair((parents[0] + parents[1]) / 2, steps * frame.width)


def _reflected(
    noise: Array, first: np.ndarray, line: Array, length: Array, along: Array, across: Array
) -> Array:
    """Returns Q(σ₁z₁, σ₂z₂, …, σ₂zₙ) with one sum over the genes, where z is `noise`.

    Q is the reflection I − vvᵀ / |v₁|. Here v = a + s e₁, a is the unit vector along the line, and
    s is the sign of a₁. Multiplied out, the result is (−sc, σ₂z₂, …, σ₂zₙ) − (sσ₁z₁ + c) a, with
    c = σ₂ (a₂z₂ + … + aₙzₙ) / (1 + |a₁|).
    """
    scale = per_length(length)
    lead, z = line[..., 0] * scale, along * noise[..., 0]
    sign = jnp.where(lead < 0, -1, 1).astype(line.dtype)
    overlap = row_sums(jnp.where(first, 0, line * noise)) * scale
    c = across * overlap / (1 + jnp.abs(lead))
    head = materialize(jnp.where(length > 0, -sign * c, -z))  # With no line, a is e₁.
    slope = materialize((sign * z + c) * scale)
    return jnp.where(first, head[..., None], across[..., None] * noise) - slope[..., None] * line


def _multiply_by_q(axis: Array, first: np.ndarray, steps: Array) -> Array:
    complete_qr = partial(in_turn_on_cpu, lambda a: tuple(jnp.linalg.qr(a, mode="complete")))
    q, r = jnp.vectorize(complete_qr, signature="(n,k)->(n,n),(n,k)")(axis[..., None])
    # QR skips the reflection for an axis that is already in place; give it the usual sign.
    skipped = (r[..., 0, :] * axis[..., :1] > 0) & first
    return matmul(q, jnp.where(skipped, -steps, steps)[..., None])[..., 0]
