"""The principal axes of covariance matrices that change a little at a time.

LAPACK takes one small matrix at a time, and starts from nothing. So a CPU first turns the last
axes by one sweep of Jacobi's (1846) rotations, which works on the matrices of a whole `vmap` at
once. It checks the result, and calls LAPACK for each matrix whose axes fail.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.platforms import per_platform
from jaxga._kernels.xla import in_turn_on_cpu, materialize

# Swept axes pass if they leave no correlation above this: two standard errors, for 100 points.
MOST_CORRELATION = 0.2
# They must also have length 1 to within so many roundings, which add up from sweep to sweep.
_MOST_ROUNDINGS = 128
_SWEPT_SIZES = range(8, 33)  # For other sizes LAPACK is as quick.


def principal_axes(matrix: Array, old: Array, changed: Array, near: Array) -> Array:
    """Returns orthonormal columns that decorrelate `matrix` if it has `changed`, and else `old`.

    They are its eigenvectors, in any order. If `old` are `near` to those, a CPU may stop short of
    them, within `MOST_CORRELATION`.
    """

    def exactly(matrix: Array, old: Array, changed: Array, near: Array) -> Array:
        return in_turn_on_cpu(_solved_if, changed, matrix, old)

    if len(matrix) not in _SWEPT_SIZES:
        return exactly(matrix, old, changed, near)
    return per_platform(matrix, old, changed, near, cpu=_swept_or_solved, accelerator=exactly)


def _solved(matrix: Array) -> Array:
    return lax.linalg.eigh(matrix, symmetrize_input=False, sort_eigenvalues=False)[0]


def _solved_if(due: Array, matrix: Array, old: Array) -> Array:
    return lax.cond(due, lambda: _solved(matrix), lambda: old)


@jax.custom_batching.custom_vmap
def _swept_or_solved(matrix: Array, old: Array, changed: Array, near: Array) -> Array:
    """Takes any number of leading axes. No matrix's result depends on the others."""
    matrices, axes = (each.reshape(-1, *old.shape[-2:]) for each in (matrix, old))
    changed, tried = changed.ravel(), (changed & near).ravel()

    def swept() -> tuple[Array, Array]:
        turned, passed = _sweep(matrices, axes)
        passed &= tried
        return jnp.where(passed[:, None, None], turned, axes), changed & ~passed

    def solve_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        axes, due = carry
        row = lax.argmax(due, 0, np.int32)
        return axes.at[row].set(_solved(matrices[row])), due.at[row].set(False)

    first = lax.cond(tried.any(), swept, lambda: (axes, changed))
    return lax.while_loop(lambda carry: carry[1].any(), solve_next, first)[0].reshape(old.shape)


@_swept_or_solved.def_vmap
def _with_one_more_axis(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
    pairs = zip(arrays, batched, strict=True)
    return _swept_or_solved(*(x if has else lax.broadcast(x, (size,)) for x, has in pairs)), True


def _sweep(matrices: Array, axes: Array) -> tuple[Array, Array]:
    """Rotates each pair of axes once. Also says for which matrices the new axes pass."""
    size = axes.shape[-1]
    own = np.arange(size, dtype=np.int32)
    # From here on the last axis runs over the matrices, as a CPU vectorises only that one.
    matrices, rows = (materialize(each.transpose(2, 1, 0)) for each in (matrices, axes))
    turned = _inner_products(rows, _inner_products(rows, matrices))
    turned, rows = lax.scan(_rotated, (turned, rows), jnp.asarray(_partners(size)))[0]
    variances = materialize(turned[own, own])
    allowed = MOST_CORRELATION**2 * variances[:, None] * variances[None]
    apart = (turned**2 <= allowed) | np.eye(size, dtype=bool)[..., None]
    drift = jnp.abs(sum(rows[:, k] ** 2 for k in own) - 1)
    unit = drift <= _MOST_ROUNDINGS * jnp.finfo(rows.dtype).eps
    return rows.transpose(2, 1, 0), apart.all((0, 1)) & unit.all(0)


def _inner_products(a: Array, b: Array) -> Array:
    """Is a bᵀ for matrices that lie side by side along the last axis."""
    return materialize(sum(a[:, None, k] * b[None, :, k] for k in range(len(a))))


def _partners(size: int) -> np.ndarray:
    """Returns each axis's partner in each round, so that all pairs meet. An odd one gets itself."""
    rounds = size - 1 + size % 2
    turn, own = np.arange(rounds)[:, None], np.arange(size)[None]
    partners = np.where(own == turn, rounds, (2 * turn - own) % rounds)
    partners = np.where(own == rounds, turn, partners)
    return np.where(partners < size, partners, own).astype(np.int32)


def _rotated(carry: tuple[Array, Array], partner: Array) -> tuple[tuple[Array, Array], None]:
    """Turns each axis and its partner by the least angle that makes them uncorrelated."""
    matrix, rows = carry
    size = len(matrix)
    own, entries = lax.iota(np.int32, size), matrix.reshape(size * size, -1)
    low, high = jnp.minimum(own, partner), jnp.maximum(own, partner)
    gap = _take(entries, high * (size + 1)) - _take(entries, low * (size + 1))
    shared = 2 * _take(entries, low * size + high)
    # The floor keeps the angle within 45° where the squares underflow.
    root = jnp.sqrt(gap * gap + shared * shared + jnp.finfo(gap.dtype).tiny)
    sign = jnp.sign(own - partner).astype(gap.dtype)[:, None]
    tan = materialize(sign * shared / (gap + jnp.where(gap < 0, -root, root)))
    cos = materialize(1 / jnp.sqrt(1 + tan * tan))
    half, rows = (cos[:, None] * (x + tan[:, None] * _take(x, partner)) for x in (matrix, rows))
    return (cos[None] * (half + tan[None] * _take(half, np.s_[:, partner])), rows), None


def _take(array: Array, index: Array | tuple[slice, Array]) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
