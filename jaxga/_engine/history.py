"""A record of progress whose size does not depend on the length of the run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxga._kernels.xla import put_row
from jaxga._pytree import Frozen

_SLOTS = 231  # Enough for 2³¹ steps.


class History(Frozen):
    """The best value against the calls spent: at each of the first 15 steps, then less often.

    Each time the number of steps doubles, eight more are kept.

    Every history has the same length, so trials stack. Entries past the end repeat the last.

    Attributes:
        nfev, fun: Calls of f so far, and the best value so far.
        recorded: What the run's `record` function returned at those steps, or None.
    """

    nfev: Array
    fun: Array
    recorded: PyTree[Array]


def blank(entry: History) -> History:
    """Returns a history for entries shaped like this one."""
    return jax.tree.map(lambda leaf: jnp.zeros((_SLOTS, *leaf.shape), leaf.dtype), entry)


def resumed(entry: History, nit: Array) -> History:
    """Returns a history for a run that goes on from step `nit`. Earlier slots repeat its entry."""
    earlier = (lax.iota(np.int32, _SLOTS) <= _slot(nit)) & (nit > 0)

    def fill(slots: Array, leaf: Array) -> Array:
        return jnp.where(earlier.reshape(-1, *[1] * leaf.ndim), leaf[None], slots)

    return jax.tree.map(fill, blank(entry), entry)


def write(history: History, nit: Array, entry: History) -> History:
    """Stores the entry for step `nit`, over any earlier one that shares its slot."""
    slot = _slot(nit)
    return jax.tree.map(lambda slots, leaf: put_row(slots, slot, leaf), history, entry)


def completed(history: History) -> History:
    """Repeats the last entry to the end. Stacked histories work, and NumPy ones stay NumPy."""
    xp: Any = np if isinstance(history.nfev, np.ndarray) else jnp
    axis = history.nfev.ndim - 1
    slots = xp.maximum(xp.cumsum(history.nfev > 0, axis=axis, dtype=np.int32) - 1, 0)

    def fill(leaf: Array) -> Array:
        return xp.take_along_axis(
            leaf, slots.reshape(slots.shape + (1,) * (leaf.ndim - axis - 1)), axis
        )

    return jax.tree.map(fill, history)


def _slot(nit: Array) -> Array:
    """Numbers a step by its binary exponent and leading three bits, as a tiny float would."""
    step = jnp.clip(nit, 1, 2**31 - 1).astype(np.int32)
    shift = jnp.maximum(28 - lax.clz(step), 0)
    return 8 * shift + (step >> shift) - 1
