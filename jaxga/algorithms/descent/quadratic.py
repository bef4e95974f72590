"""The quadratic programme behind each step along constraints."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxga._kernels.packing import choose
from jaxga._kernels.xla import in_turn_on_cpu, matmul
from jaxga.spaces._base import reciprocal

# Up to so many rows, systems with a row for each are small enough to solve again and again.
FEW_ROWS = 300
_MOST_NEWTON_STEPS = 50
_TO_BOUNDARY = 0.995


def nearest_allowed(wish: Array, rows: Array, limits: Array, guess: Array) -> tuple[Array, Array]:
    """Returns the step nearest to `wish` with rows @ step ≤ limits, and the rows' multipliers.

    `guess` holds multipliers to start from. If the limits contradict each other, the step is a
    compromise between them.
    """
    sizes = jnp.sqrt(jnp.sum(rows * rows, axis=1))
    per_size = jnp.where(limits < jnp.inf, reciprocal(sizes), 0)
    rows, limits = rows * per_size[:, None], jnp.where(per_size > 0, limits * per_size, 1)
    if len(rows) <= FEW_ROWS:
        step, weights = _by_active_sets(
            wish, rows, limits, jnp.where(per_size > 0, guess * sizes, 0)
        )
    else:
        step, weights = _from_the_interior(wish, rows, limits)
    return step, weights * per_size


def _by_active_sets(wish: Array, rows: Array, limits: Array, weights: Array) -> tuple[Array, Array]:
    """Solves the dual problem by Lawson and Hanson's (1974) method, in at most three passes a row.

    The rows have length 1 or 0. It misses contradictory limits by the least squares.
    """
    count, eps = len(rows), float(jnp.finfo(rows.dtype).eps)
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

    zero = jnp.int32(0)
    first: tuple[Array, ...] = (zero, zero, weights > 0, weights, wish - matmul(weights, rows))
    *_, weights, step = lax.while_loop(unfinished, refine, first)
    return step, weights


def _from_the_interior(wish: Array, rows: Array, limits: Array) -> tuple[Array, Array]:
    """Solves by Mehrotra's (1992) method, whose few systems have a row for each variable.

    Every limit has a slack and a weight. Both stay positive while their product is led to 0.
    """
    eps, identity = float(jnp.finfo(rows.dtype).eps), jnp.eye(len(wish), dtype=rows.dtype)
    scale = jnp.maximum(jnp.abs(wish).max(), -limits.min())
    wish, limits = wish * reciprocal(scale), limits * reciprocal(scale)

    def error_of(step: Array, slacks: Array, weights: Array) -> Array:
        excess = jnp.max(matmul(rows, step) - limits)
        unbalanced = jnp.abs(step - wish + matmul(weights, rows)).max()
        return jnp.maximum(jnp.maximum(excess, unbalanced), jnp.max(slacks * weights))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, step, slacks, weights, least, *best = carry
        # The floor keeps the system solvable. It slows the last steps, but biases none.
        stiffness = weights / (slacks + 100 * eps * weights)
        system = identity + matmul(rows.T, stiffness[:, None] * rows)
        factor = in_turn_on_cpu(partial(lax.linalg.cholesky, symmetrize_input=False), system)
        unbalanced, unmet = step - wish + matmul(weights, rows), matmul(rows, step) - limits

        def newton(products: Array) -> tuple[Array, Array, Array, Array]:
            push = stiffness * (unmet + products / weights)
            move = in_turn_on_cpu(_solved, factor, -unbalanced - matmul(push, rows))
            more_weight = push + stiffness * matmul(rows, move)
            more_slack = (products - slacks * more_weight) / weights - slacks
            fall = jnp.maximum(-more_slack / slacks, -more_weight / weights).max()
            return _TO_BOUNDARY / jnp.maximum(fall, _TO_BOUNDARY), move, more_slack, more_weight

        share, _, more_slack, more_weight = newton(jnp.zeros_like(slacks))
        gap = jnp.mean(slacks * weights)
        hoped = jnp.mean((slacks + share * more_slack) * (weights + share * more_weight))
        share, *changes = newton(gap * (hoped / gap) ** 3 - more_slack * more_weight)
        step, slacks, weights = (
            old + share * change
            for old, change in zip((step, slacks, weights), changes, strict=True)
        )
        error = error_of(step, slacks, weights)
        best = choose(error < least, [step, weights], best)
        return steps + 1, step, slacks, weights, jnp.where(error < least, error, least), *best

    def unfinished(carry: tuple[Array, ...]) -> Array:
        steps, _, slacks, weights, least, *_ = carry
        going = (least > eps**0.75) & (jnp.mean(slacks * weights) > eps**1.25)
        return going & (steps < _MOST_NEWTON_STEPS)

    slacks, zeros = jnp.maximum(limits, 1), jnp.zeros_like(wish)
    nothing = jnp.full_like(scale, jnp.inf), zeros, jnp.zeros_like(limits)
    first: tuple[Array, ...] = (jnp.int32(0), zeros, slacks, 1 / slacks, *nothing)
    *_, step, weights = lax.while_loop(unfinished, improve, first)
    return scale * step, scale * weights


def _solved(factor: Array, vector: Array) -> Array:
    return cho_solve((factor, True), vector)
