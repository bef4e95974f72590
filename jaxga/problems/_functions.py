"""The test functions of the papers. Sums of one-variable terms are `Separable`."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._objective import Separable
from jaxga.problems._trig import sinpi

SCHWEFEL_OPTIMUM = 420.9687463599821
_SCHWEFEL_DEPTH = 418.9828872724338


def _step_terms(x: Array) -> Array:
    return jnp.floor(x + 0.5) ** 2


def _rastrigin_terms(x: Array) -> Array:
    # Equal to x² + 10 − 10 cos 2πx, which loses its precision near 0 in float32.
    return x * x + 20 * sinpi(x) ** 2


def _schwefel_terms(x: Array) -> Array:
    return _SCHWEFEL_DEPTH - x * sinpi(jnp.sqrt(jnp.abs(x)) / math.pi)


sphere = Separable(jnp.square)
"""Σ xᵢ²."""

step = Separable(_step_terms)
"""Σ ⌊xᵢ + ½⌋², which is flat almost everywhere."""

floor_sum = Separable(jnp.floor)
"""De Jong's F3, Σ ⌊xᵢ⌋, which is least in the box's lower corner."""

rastrigin = Separable(_rastrigin_terms)
"""Σ xᵢ² + 10 − 10 cos 2πxᵢ."""

schwefel = Separable(_schwefel_terms)
"""Σ 418.98… − xᵢ sin √|xᵢ|, least at xᵢ = 420.97. In float32, values below 1e-3 are noise."""


def rosenbrock(x: Array) -> Array:
    """Σ 100(xᵢ₊₁ − xᵢ²)² + (1 − xᵢ)², least at xᵢ = 1."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def star_rosenbrock(x: Array) -> Array:
    """Σ 100(x₁ − xᵢ²)² + (1 − xᵢ)² over i ≥ 2, which ties every variable to the first."""
    return jnp.sum(100 * (x[0] - x[1:] ** 2) ** 2 + (1 - x[1:]) ** 2)


def ridge(x: Array) -> Array:
    """Σᵢ (x₁ + … + xᵢ)²."""
    return jnp.sum(jnp.cumsum(x) ** 2)


def griewank(x: Array) -> Array:
    """1 + Σ xᵢ² / 4000 − Π cos(xᵢ / √i)."""
    half_turns = x * (0.5 / np.pi / np.sqrt(np.arange(1, len(x) + 1))).astype(x.dtype)
    return jnp.sum(x * x) / 4000 + (1 - jnp.prod(1 - 2 * sinpi(half_turns) ** 2))


def ackley(x: Array) -> Array:
    """20 + e − 20 exp(−0.2 √mean(xᵢ²)) − exp(mean(cos 2πxᵢ))."""
    bowl = -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x * x)))
    return bowl - math.e * jnp.expm1(-2 * jnp.mean(sinpi(x) ** 2))


def himmelblau(x: Array) -> Array:
    """(x₁² + x₂ − 11)² + (x₁ + x₂² − 7)², with four minima of 0, one at (3, 2)."""
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2
