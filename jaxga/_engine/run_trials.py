"""`run_trials`: many independent runs, on all devices."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PyTree

from jaxga import _checks
from jaxga._engine import resuming
from jaxga._engine.job import Job
from jaxga._engine.result import Result
from jaxga._engine.run import run
from jaxga._engine.trials import begin_trials, chunks, piece_size, trial_results
from jaxga._kernels import random
from jaxga._objective import Args, Objective
from jaxga._problem.constraints import Constraints
from jaxga._runtime import devices, meshes
from jaxga.algorithms.base import Algorithm, State, as_written


def run_trials(
    algo: Algorithm,
    f: Objective,
    keys: Array,
    *,
    max_evals: int,
    args: Args = (),
    constraints: Constraints = None,
    vectorized: bool = False,
    has_aux: bool = False,
    target: float | None = None,
    stop: Callable[[State], ArrayLike] | None = None,
    record: Callable[[State], PyTree[ArrayLike]] | None = None,
    x0: PyTree[ArrayLike] | None = None,
    state: State | None = None,
    mesh: Mesh | None = None,
    max_memory: float | None = None,
    keep_state: bool = False,
    on_progress: Callable[[int], object] | None = None,
) -> Result:
    """Does what `run` does for each key, on all devices, and stacks the results as NumPy arrays.

    It drives the devices from Python, so call it outside `jit`. With several hosts, call it on
    each with the same arguments.

    Args:
        algo, f, max_evals, args, constraints, vectorized, has_aux, target, stop, record, x0: As for
            `run`. They are the same for every trial, and each trial has the whole budget.
        state: The `result.state` of an earlier call with `keep_state=True`, to go on from.
        keys: One key a trial, as from `jax.random.split`.
        mesh: The devices to shard trials over. The default is all of them.
        max_memory: Bytes to use on each device; more trials than fit run in pieces. The default
            is half of the device's memory.
        keep_state: Whether to return every trial's last state.
        on_progress: Gets the number of finished trials, a few times a second.

    >>> import jax, jaxga
    >>> algo = jaxga.MGG(jaxga.spaces.Quotient([-5, -5], [5, 5]))
    >>> keys = jax.random.split(jax.random.key(0), 10)
    >>> result = jaxga.run_trials(algo, lambda x: x @ x, keys, max_evals=50_000, target=1e-6)
    >>> result.x.shape, int(result.success.sum())
    ((10, 2), 10)
    """
    if _checks.is_traced(algo, keys, max_evals, args, target, x0, state):
        raise TypeError(
            "run_trials cannot be traced: inside jit or vmap, use jax.vmap of jaxga.run"
        )
    if getattr(algo, "mesh", None) is not None:
        raise ValueError(
            "run_trials shards trials, so the islands cannot be sharded too: pass the mesh to "
            "run_trials and not to the algorithm, or use jax.vmap of jaxga.run"
        )
    settings: dict[str, Any] = {
        "max_evals": max_evals,
        "args": args,
        "constraints": constraints,
        "vectorized": vectorized,
        "has_aux": has_aux,
        "target": target,
        "stop": stop,
        "record": record,
        "x0": x0,
    }
    with meshes.outside_any_mesh():
        words, state = trial_words(meshes.unplaced(keys)), meshes.unplaced(state)
    mesh, shapes = devices.flat_mesh(mesh), resuming.one_trial_of(state, x0, len(words))
    job = meshes.built_outside_mesh(
        lambda: Job.checked(algo, f, state=shapes, **meshes.unplaced(settings))
    )
    if job is None:  # f's own data is spread over the devices, so the trials cannot be.
        result = _in_turn(partial(run, algo, f, **settings), words, state, keep_state, on_progress)
    else:
        with meshes.outside_any_mesh():
            resuming.check_fits(job, state, shapes)
            size = piece_size(job, mesh, len(words), max_memory, shapes)
            result = _in_pieces(job, words, state, mesh, size, keep_state, on_progress)
    return result.replace(x=as_written(algo.space, result.x))


def _in_turn(
    run_one: Callable[..., Result],
    words: np.ndarray,
    state: State | None,
    keep_state: bool,
    on_progress: Callable[[int], object] | None,
) -> Result:
    results = []
    for number, key in enumerate(words):
        result = run_one(key, state=jax.tree.map(itemgetter(number), state))
        results.append(devices.to_host(result if keep_state else result.replace(state=None)))
        if on_progress is not None:
            on_progress(number + 1)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _in_pieces(
    job: Job,
    words: np.ndarray,
    state: State | None,
    mesh: Mesh,
    size: int,
    keep_state: bool,
    on_progress: Callable[[int], object] | None,
) -> Result:
    results = []
    for start in range(0, len(words), size):
        piece, states = jax.tree.map(itemgetter(slice(start, start + size)), (words, state))
        for latest, running in chunks(job, begin_trials(job, piece, mesh, size, states), mesh):
            trials = latest
            if on_progress is not None:
                on_progress(start + len(piece) - running)
        results.append(trial_results(job, trials, len(piece), keep_state))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *results)


def trial_words(keys: Any) -> np.ndarray:
    """Returns (trials, 2) key words for a batch of keys of any kind."""
    typed = hasattr(keys, "dtype") and jnp.issubdtype(keys.dtype, jax.dtypes.prng_key)
    if getattr(keys, "ndim", None) != (1 if typed else 2) or len(keys) == 0:
        raise ValueError("keys must hold one key a trial: pass jax.random.split(key, trials)")
    return np.asarray(_all_words(keys))


_all_words = jax.jit(jax.vmap(random.key_words))
