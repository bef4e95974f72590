"""Programs for small searches, which take longer to compile than to run."""

import functools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxga._loop import Job, Trial
from jaxga._trials import _SECONDS_PER_CHUNK

# How hard a CPU's compiler tries. LIGHT takes half as long as FULL, and is as fast on small arrays.
ONCE, LIGHT, FULL = range(3)
_MOST_LIGHT_GENES = 2000
_FIRST_STEPS = 64


def effort_for(job: Job, trials: int) -> int:
    """The effort that the steps of a search deserve, apart from f."""
    genes = trials * job.algo.batch_size * job.algo.space.dim
    return LIGHT if genes <= _MOST_LIGHT_GENES else FULL


def jit(function: Callable[..., Any], effort: int) -> Any:
    """Is `jax.jit` with that effort, wherever the user's XLA_FLAGS do not say otherwise."""
    options: dict[str, Any] = {}
    if effort != FULL and jax.default_backend() == "cpu":
        options["xla_backend_optimization_level"] = effort
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return jax.jit(function, compiler_options={k: v for k, v in options.items() if k not in flags})


_shared_jit = functools.cache(jit)


def over_trials(function: Callable[..., Any], *stacked: Any, in_turn: bool = False) -> Any:
    """Maps over a leading axis. Trials that are alone or go `in_turn` keep their real branches."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        if in_turn:
            return lax.map(lambda row: function(*row), stacked)
        return jax.vmap(function)(*stacked)
    single = function(*jax.tree.map(lambda leaf: leaf[0], stacked))
    return jax.tree.map(lambda leaf: leaf[None], single)


def begin(job: Job, words: np.ndarray) -> Trial:
    """Returns a trial for each row of key words, stacked on one device."""
    return _shared_jit(_begin, ONCE)(job, words)


def _begin(job: Job, words: Array) -> Trial:
    return over_trials(job.begin, words)


def chunks_of_one(
    job: Job, trials: Trial, effort: int, until: int | None
) -> Iterator[tuple[Trial, int]]:
    """Is `_trials.chunks` for a stack of one trial, which needs no lanes and no mesh."""
    limit = np.iinfo(trials.state.nit.dtype).max if until is None else until
    # Until a chunk is timed, only an objective that is known to be cheap gets many steps.
    steps, running = _FIRST_STEPS if effort == LIGHT else 1, 1
    while running:
        started = time.perf_counter()
        trials, live = _shared_jit(_advance_one, effort)(job, trials, steps, limit)
        running = int(np.asarray(live)[0])
        growth = min(_SECONDS_PER_CHUNK / (time.perf_counter() - started), 16)
        steps = min(max(1, int(steps * growth)), 2**30)
        yield trials, running


def _advance_one(job: Job, trials: Trial, steps: Array, until: Array) -> tuple[Trial, Array]:
    def advance(trial: Trial) -> tuple[Trial, Array]:
        end = trial.state.nit + lax.min(steps, until - trial.state.nit)
        trial = lax.while_loop(lambda t: t.running & (t.state.nit < end), job.step, trial)
        return trial, trial.running & (trial.state.nit < until)

    return over_trials(advance, trials)
