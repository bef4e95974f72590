"""The small quadratic programme behind each step along constraints."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import in_turn_on_cpu, matmul
from jaxga.spaces._base import reciprocal


def nearest_allowed(wish: Array, rows: Array, limits: Array, guess: Array) -> tuple[Array, Array]:
    """Returns the step nearest to `wish` with rows @ step ≤ limits, and the rows' multipliers.

    It solves the dual problem by Lawson and Hanson's (1974) active sets, from the multipliers
    `guess`. If the limits contradict each other, the step misses them by the least squares. After
    three passes a row it returns what it has.
    """
    count, eps = len(rows), float(jnp.finfo(rows.dtype).eps)
    sizes = jnp.sqrt(jnp.sum(rows * rows, axis=1))
    per_size = jnp.where(limits < jnp.inf, reciprocal(sizes), 0)
    rows, limits = rows * per_size[:, None], jnp.where(per_size > 0, limits * per_size, 1)
    identity = jnp.eye(count, dtype=rows.dtype)
    gram = matmul(rows, rows.T) + 4 * count * eps * identity

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        passes, _, active, weights, step = carry
        # Solving for a change of the weights also corrects the rounding of earlier passes.
        excess = jnp.where(active, matmul(rows, step) - limits, 0)
        system = jnp.where(active[:, None] & active[None], gram, identity)
        change = in_turn_on_cpu(jnp.linalg.solve, system, excess)
        room = jnp.where(active & (weights + change < 0), weights / -change, jnp.inf)
        share = jnp.minimum(room.min(), 1)
        blocked = room <= share
        weights = jnp.where(blocked, 0, jnp.maximum(weights + share * change, 0))
        step -= matmul(share * change, rows)
        noise = 16 * eps * (jnp.abs(limits) + jnp.max(jnp.abs(step)))
        broken = jnp.where(active, 0, matmul(rows, step) - limits - noise)
        joins = (lax.iota(np.int32, count) == lax.argmax(broken, 0, np.int32)) & (broken > 0)
        joins &= ~blocked.any()
        calm = jnp.where(blocked.any() | joins.any(), 0, carry[1] + 1)
        return passes + 1, calm, (active & ~blocked) | joins, weights, step

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < 3 * count) & (carry[1] < 2)

    weights, zero = jnp.where(per_size > 0, guess * sizes, 0), jnp.int32(0)
    first: tuple[Array, ...] = (zero, zero, weights > 0, weights, wish - matmul(weights, rows))
    *_, weights, step = lax.while_loop(unfinished, refine, first)
    return step, weights * per_size
