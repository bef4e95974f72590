"""Checks that a run can go on from the state that the user passed."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._engine.job import Job
from jaxga._pytree import restructured
from jaxga.algorithms.base import State, check_not_edited
from jaxga.spaces import Space


def one_trial_of(state: Any, x0: Any, trials: int | None = None) -> State | None:
    """Returns the shapes of the state, without the leading axis that several `trials` give it."""
    if state is None:
        return None
    if not isinstance(state, State):
        raise TypeError(
            f"state must be a State, such as result.state, but is a {type(state).__name__}"
        )
    if x0 is not None:
        raise ValueError("x0 starts a run and state continues one: pass only one of them")
    wanted = () if trials is None else (trials,)
    if np.shape(state.nit) != wanted:
        fix = (
            "use run_trials or jax.vmap for many trials"
            if trials is None
            else "pass the state from run_trials(..., keep_state=True), and the same keys"
        )
        raise ValueError(
            f"state holds trials of shape {np.shape(state.nit)}, but the keys are for shape "
            f"{wanted}: {fix}"
        )

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape[len(wanted) :], kind.dtype)

    return jax.tree.map(shape, state)


def check_fits(job: Job, state: State | None, shapes: State | None) -> None:
    """Refuses a state from another algorithm, space or kind of objective."""
    if state is None or shapes is None:
        return
    check_not_edited(state)
    wanted = job.replace(algo=job.algo._going_on_from(state.search)).state_shapes(shapes)
    if shapes.mean is None:  # An earlier release kept none for some algorithms.
        wanted = wanted.replace(mean=None)
    if wanted.best_aux is not None and shapes.best_aux is None and _has_stepped(state):
        raise ValueError(
            "state has no aux for its best point, as it is not from a run with has_aux=True: "
            "drop has_aux, or begin a new run with x0=state.best_x"
        )
    if wanted.best_aux is None or shapes.best_aux is None:
        wanted, shapes = wanted.replace(best_aux=None), shapes.replace(best_aux=None)
    shapes = shapes.replace(best_aux=restructured(shapes.best_aux, wanted.best_aux))
    here, there = _kinds(wanted), _kinds(shapes)
    for name in here | there:
        if here.get(name) != there.get(name):
            raise ValueError(
                f"state does not fit this {type(job.algo).__name__}: state{name} is "
                f"{there.get(name, 'absent')}, and must be {here.get(name, 'absent')}. Use the "
                "algorithm and the precision that made it, or jaxga.restore if it was stored"
            )
    space = job.algo.space
    if not _checks.is_traced(state, space) and not np.all(is_inside(space, state)):
        raise ValueError(
            "state's best point lies outside the bounds, so it is from another box: use the "
            "space that made it, or begin a new run with x0"
        )


@jax.jit
def is_inside(space: Space, state: State) -> Array:
    """Says whether the best point of a state, or those of a stack, lie in the space."""
    return space._holds(state.best_x) | (state.nit == 0).all()


def _has_stepped(state: State) -> bool:
    return _checks.is_traced(state.nit) or bool(np.any(state.nit))


def _kinds(state: State) -> dict[str, str]:
    return {
        jax.tree_util.keystr(path): f"{leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(state)
    }
