"""Shifting and rotating a test function."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels.xla import matmul
from jaxga._objective import Objective, Separable


def shifted(f: Objective, offset: Any) -> Objective:
    """Returns x ↦ f(x − offset). A `Separable` function stays so.

    >>> import jax.numpy as jnp, jaxga
    >>> float(jaxga.problems.shifted(jaxga.problems.sphere, 4.0)(jnp.array([4.0, 5.0])))
    1.0
    """
    offset = np.asarray(offset, float) if isinstance(offset, list | tuple) else offset
    inner = f.terms if isinstance(f, Separable) else f

    def moved(x: Array) -> Array:
        return inner(x - jnp.asarray(offset, x.dtype))

    return Separable(moved) if isinstance(f, Separable) else moved


def rotated(f: Objective, matrix: Any) -> Objective:
    """Returns x ↦ f(x @ matrix), which couples the variables."""

    def turned(x: Array) -> Array:
        return f(matmul(x, jnp.asarray(matrix, x.dtype)))

    return turned


def random_rotation(dim: int, seed: int = 0) -> np.ndarray:
    """Returns an orthogonal matrix drawn uniformly, for `rotated`."""
    q, r = np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, dim)))
    return q * np.sign(np.diag(r))
