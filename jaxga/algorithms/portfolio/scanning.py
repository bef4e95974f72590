"""Two more starts for a descent in few variables, which suit the fit of a wave.

No slope leads from afar to a narrow basin, such as that of the right frequency. But the basins that
descents do find are narrow in the same variable, so a *scan* takes fine steps along all its range.
And a variable that is held by a wall may be a phase, whose basin goes on at the other wall.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.packing import choose
from jaxga.algorithms.descent import BoxedDescent, Descent, DescentState
from jaxga.algorithms.descent.base import START
from jaxga.algorithms.descent.metric import Dense
from jaxga.algorithms.portfolio.schedule import DESCENT, GOLDEN_RATIO, Schedule
from jaxga.spaces import Space

_POINTS = 360
_MOST_VARIABLES = 4  # With more, a better basin is seldom just one variable away.
# A variable is scanned if the basin is so many times narrower in it than in any other.
_NARROWER = 6
_COUPLED = 0.5  # A correlation in the metric.


def has_other_starts(descent: Descent) -> bool:
    """Says whether a problem has few variables, and no constraints to follow."""
    return isinstance(descent, BoxedDescent) and descent.space.dim <= _MOST_VARIABLES


def scan_cost(descent: Descent, state: DescentState) -> Array:
    """The batches of a scan, or 0 if the last basin shows no variable to scan."""
    variances, narrowest = _basin(state)
    others = jnp.where(narrowest | (descent.space.width == 0), jnp.inf, variances).min()
    stands_out = (others > _NARROWER**2 * variances.min()) & (others < jnp.inf)
    return stands_out.astype(variances.dtype) * (_POINTS / descent.batch)


def with_other_starts(
    descent: Descent,
    state: DescentState,
    schedule: Schedule,
    opening: Array,
    best_genes: Array,
    samples: Array,
) -> tuple[DescentState, Array]:
    """Has a descent that is `opening` start at the opposite walls, or with a scan, if that is due.

    Returns its state, and the points to start from: the scan's next ones, or else the `samples`.
    """
    space, cost = descent.space, _POINTS / descent.batch
    best = space.decode(best_genes)
    across = jnp.where(best <= space.lower, space.upper, best)
    across = jnp.where(best >= space.upper, space.lower, across)
    crosses = opening & schedule.may_cross(cost) & jnp.any(across != best)
    state = descent.restart(state, crosses, crosses, across)
    begins = opening & ~crosses & schedule.may_scan(cost) & (scan_cost(descent, state) > 0)
    state = choose(begins, _scanning(space, state, samples[0]), state)
    # The first run counts the rows of x0 in the same way.
    scans = (state.walk.phase == START) & (state.walk.cursor > 0) & (schedule.runs[DESCENT] > 0)
    return state, jnp.where(scans, _scanned(space, state, descent.batch), samples)


def _basin(state: DescentState) -> tuple[Array, Array]:
    """Returns the last basin's squared extent in each variable, and a mask of the least.

    A descent keeps the metric of the one before until it has found its start.
    """
    assert isinstance(state.metric, Dense)
    variances = jnp.sum(state.metric.axes**2, axis=0)
    return variances, lax.iota(np.int32, len(variances)) == lax.argmin(variances, 0, np.int32)


def _scanning(space: Space, state: DescentState, sample: Array) -> DescentState:
    """Begins a scan, which runs through `origin`."""
    variances, narrowest = _basin(state)
    # Variables that were fitted together with the scanned one have no cause to keep their values.
    shared = state.metric.step(state.metric.slopes(narrowest.astype(space.dtype)))
    coupled = shared**2 > _COUPLED**2 * variances * variances.min()
    origin = jnp.where(coupled, space.decode(sample), state.point)
    return state.with_walk(
        state.walk._replace(phase=START, cursor=np.int32(_POINTS)), origin=origin
    )


def _scanned(space: Space, state: DescentState, count: int) -> Array:
    """Returns the next points of a scan. Multiples of the golden ratio leave no wide gap."""
    turns = (state.walk.cursor - lax.iota(np.int32, count)).astype(space.dtype) * GOLDEN_RATIO
    origin, width = state.origin[None], space.width[None]
    shifted = origin + (turns - jnp.floor(turns))[:, None] * width
    shifted = jnp.where(shifted > space.edges[1][None], shifted - width, shifted)
    return jnp.where(_basin(state)[1][None], shifted, origin)
