"""`polish=True`: a last descent from each trial's best point. It is the one `Portfolio` runs."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._problem import precision
from jaxga._problem.problem import Problem
from jaxga._search.driver import Driver, Find, Standings
from jaxga.algorithms.descent import Descent, DescentState, descent_for
from jaxga.algorithms.descent.base import DONE, SLOPE

_RESERVED_ITERATIONS = 100
_RESERVED_SHARE = 0.1
# A slope in more variables than this is measured in several batches, which bounds memory.
_LARGEST_BATCH = 64


def reserve(budget: int, dim: int, compiled: bool) -> int:
    """The calls to hold back from the search."""
    iteration = 3 if compiled else dim + 2
    return min(int(_RESERVED_SHARE * budget), _RESERVED_ITERATIONS * iteration)


def polish_trials(driver: Driver, problem: Problem, raw: Standings, budget: int) -> list[Find]:
    """Descends from every trial's feasible best point. Ctrl-C keeps what was gained."""
    space, finds = driver.job.algo.space, []
    descent = descent_for(space, int(np.clip(space.dim, 2, _LARGEST_BATCH)), 0)
    with contextlib.suppress(KeyboardInterrupt):
        for trial in np.flatnonzero(np.isfinite(problem.values(raw.fitness))):
            finds.append(Find(int(trial), raw.x[trial], raw.fitness[trial], 0))
            _polish(driver, descent, finds, budget - int(raw.nfev[trial]))
    return finds


def _polish(driver: Driver, descent: Descent, finds: list[Find], budget: int) -> None:
    """Improves the last of `finds` until the descent is done, or the budget or target is met."""
    dtype, nowhere = descent.space.dtype, np.full(descent.space.dim, np.nan, descent.space.dtype)
    with precision.scope(dtype):
        state = _first_state(descent, finds[-1].x.astype(dtype))
    value = np.inf
    while finds[-1].fitness > driver.job.target:
        with precision.scope(dtype):
            state, asked = _proposed(descent, state)
        genes, needed, phase = jax.device_get(asked)
        if phase == DONE or finds[-1].calls + needed > budget:
            return
        fitness = np.full(descent.batch, np.inf, dtype)
        fitness[:needed], calls = driver.fitness(genes[:needed])
        find, row = finds[-1], fitness.argmin()
        if fitness[row] < find.fitness:
            find = find._replace(x=genes[row], fitness=fitness[row])
        finds[-1] = find = find._replace(calls=find.calls + calls)
        gradient = None
        if phase != SLOPE and fitness[0] < value and find.calls < budget:
            value, gradient = fitness[0], driver.gradient(genes[0])
            finds[-1] = find._replace(calls=find.calls + (gradient is not None))
        extra = nowhere if gradient is None else gradient.astype(dtype)
        with precision.scope(dtype):
            state = _updated(descent, state, genes, fitness, extra)


@jax.jit
def _first_state(descent: Descent, x: Array) -> DescentState:
    return descent.restart(descent.start(), jnp.bool_(True), jnp.bool_(True), x)


@jax.jit
def _proposed(descent: Descent, state: DescentState) -> tuple[DescentState, Any]:
    unused = jnp.broadcast_to(state.point, (descent.batch, descent.space.dim))
    genes, state = descent.propose(state, unused)
    return state, (genes, descent.rows_needed(state), state.walk.phase)


@jax.jit
def _updated(
    descent: Descent, state: DescentState, genes: Array, fitness: Array, extra: Array
) -> DescentState:
    return descent.update(state, genes, fitness, extra)
