"""The one step of every search: `ask` for a batch, have it evaluated, and `tell` the result."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxga._engine.ranking import DEFAULT_RANKING, Ranked, feasible_first, violations
from jaxga._engine.records import Request, Score
from jaxga._kernels import random
from jaxga._objective import Objective
from jaxga._pytree import restructured
from jaxga.algorithms import subclassing
from jaxga.algorithms.starting import with_starting_points

if TYPE_CHECKING:
    from jaxga.algorithms.base import Algorithm, State


class StepKeys(NamedTuple):
    """A key for each part of a step, so that `ask` and `tell` may safely share theirs."""

    propose: Array
    score: Array
    update: Array

    @classmethod
    def of(cls, key: Array, step: Array | int) -> "StepKeys":
        return cls(*random.split(key, 3, step))


def ask(algo: "Algorithm", keys: StepKeys, state: "State") -> tuple[Request, "State"]:
    """Proposes a batch."""
    with subclassing.explaining_traced_sizes(algo):
        proposal = algo.propose(keys.propose, state.search)
    subclassing.check_proposal(algo, proposal)
    genes, search = proposal
    if state.x0 is not None:
        genes = with_starting_points(genes, state.x0, state.candidates)
    state = state.replace(search=search)
    return request_for(algo, keys, state, genes), state


def request_for(algo: "Algorithm", keys: StepKeys, state: "State", genes: Array) -> Request:
    """Returns the request for genes that were just proposed."""
    return Request(genes, algo.space.decode(genes), algo._needed(state.search), keys.score)


def evaluate(
    algo: "Algorithm", f: Objective, key: Array, genes: Array, budget: Array | None
) -> Ranked:
    """Evaluates compiled code on a whole batch. On `Extended`, that takes up to `budget` calls."""
    if algo._ranking is DEFAULT_RANKING:  # A user's space may not know the keyword.
        return algo.space.score(f, key, genes, budget)
    return algo.space.score(f, key, genes, budget, ranking=algo._ranking)


def tell(
    algo: "Algorithm", keys: StepKeys, state: "State", genes: Array, ranked: Ranked
) -> "State":
    """Lets the algorithm learn from a batch, counts it, and keeps the best point."""
    with subclassing.explaining_traced_sizes(algo):
        search = algo._learn(keys.update, state.search, genes, ranked.fitness, ranked.score)
    return counted(algo, state, ranked, search)


def counted(algo: "Algorithm", state: "State", ranked: Ranked, search: PyTree[Array]) -> "State":
    """Returns the state after a step that gave this batch and this search state."""
    best, fitness = ranked.best, ranked.best_fitness
    if best.margins is not None and state.best_score is None:
        # A state from `init` must keep its structure, or `scan` would refuse it. It has no place
        # for margins, so its best fitness stands for the largest violation, not for their sum.
        largest = violations(best.margins).max(initial=0)
        fitness = jnp.where(largest > 0, feasible_first(fitness, largest), fitness)
    better = (fitness < state.best_fitness) | (state.nit == 0)

    def kept(new: PyTree[Array], old: PyTree[Array]) -> PyTree[Array]:
        if new is None or old is None:
            return None
        return jax.tree.map(partial(jnp.where, better), new, old)

    if state.worst_fitness is not None:
        worst = jnp.where(ranked.fitness < jnp.inf, ranked.fitness, -jnp.inf).max()
        state = state.replace(worst_fitness=jnp.maximum(state.worst_fitness, worst))
    return state.replace(
        best_x=kept(algo.space.unflatten(ranked.best_x), state.best_x),
        best_fitness=kept(fitness, state.best_fitness),
        best_score=kept(Score(best.values, best.margins), state.best_score),
        best_aux=kept(best.aux, restructured(state.best_aux, best.aux)),
        mean=None if state.mean is None else mean_point(algo, search),  # An old state has none.
        nfev=saturating_add(state.nfev, ranked.calls),
        candidates=saturating_add(state.candidates, len(ranked.fitness)),
        nit=saturating_add(state.nit, 1),
        search=search,
    )


def step_if(
    algo: "Algorithm", live: Array, step: Callable[["State"], "State"], state: "State"
) -> "State":
    """Returns `step(state)` if `live` holds, and otherwise `state`, with no conditional.

    Selecting between an old and a new population would write it once more in every step. So our
    own algorithms are paused instead. A user's subclass may write where they do not.
    """
    if not type(algo).__module__.startswith("jaxga."):
        return jax.tree.map(partial(jnp.where, live), step(state), state)
    after = step(state.replace(search=algo._paused(state.search, ~live)))
    spared = set(map(id, algo._spared(after.search)))
    return jax.tree.map(
        lambda new, old: new if id(new) in spared else jnp.where(live, new, old), after, state
    )


def mean_point(algo: "Algorithm", search: PyTree[Array]) -> PyTree[Array]:
    """Returns the centre of a search as the user's x, or None if it has none."""
    space, genes = algo.space, algo.mean_genes(search)
    return None if genes is None else space.unflatten(space.decode(space.repair(genes)))


def saturating_add(counter: Array, amount: Array | int) -> Array:
    """Adds to a counter that stops at its largest value."""
    room = np.iinfo(counter.dtype).max - counter
    return counter + jnp.minimum(jnp.asarray(amount, counter.dtype), room)
