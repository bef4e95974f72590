"""Programs for small searches, which take longer to compile than to run."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxga._engine.job import Job, Trial
from jaxga._engine.trials import paced
from jaxga._kernels.platforms import only_forms
from jaxga._runtime import compiling
from jaxga._runtime.compiling import Effort

_MOST_LIGHT_GENES = 2000
_FIRST_STEPS = 64


def effort_for(job: Job, trials: int) -> Effort:
    """The effort that the steps of a search deserve."""
    effort = compiling.effort_for(job.f, job.algo.space.dim)
    genes = trials * job.algo.batch_size * job.algo.space.dim
    return Effort.LIGHT if effort == Effort.BRISK and genes <= _MOST_LIGHT_GENES else effort


def over_trials(function: Callable[..., Any], *stacked: Any, in_turn: bool = False) -> Any:
    """Maps over a leading axis. Trials that are alone or go `in_turn` keep their real branches."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        if in_turn:
            return lax.map(lambda row: function(*row), stacked)
        return jax.vmap(function)(*stacked)
    single = function(*jax.tree.map(lambda leaf: leaf[0], stacked))
    return jax.tree.map(lambda leaf: leaf[None], single)


def begin(job: Job, words: np.ndarray, platform: str) -> Trial:
    """Returns a trial for each row of key words, stacked on one device."""
    # The first state does not depend on f, so all objectives share this program.
    return compiling.jit(_begin, Effort.ONCE, platform, stored=True)(job.replace(f=None), words)


def _begin(job: Job, words: Array) -> Trial:
    return over_trials(job.begin, words)


def chunks_of_one(
    job: Job, trials: Trial, effort: Effort, platform: str, until: int | None, seconds: float
) -> Iterator[tuple[Trial, int]]:
    """Is `_trials.chunks` for a stack of one trial, which needs no lanes and no mesh."""
    # Until a chunk is timed, only an objective that is known to be cheap gets many steps.
    steps = _FIRST_STEPS if effort == Effort.LIGHT and not job.calls_host else 1
    program = compiling.jit(advance_one, effort, platform)

    def advance(*work: Any) -> tuple[Trial, Array]:
        with only_forms("cpu" if platform == "cpu" else "accelerator"):
            return program(job, *work)

    return paced(advance, trials, steps, until, seconds)


def advance_one(job: Job, trials: Trial, steps: Array, until: Array) -> tuple[Trial, Array]:
    """Takes about `steps` steps, in blocks on an accelerator. Says whether there is more to do."""

    def advance(trial: Trial) -> tuple[Trial, Array]:
        trial = job.advance_by(trial, steps, until)
        return trial, trial.live(until)

    return over_trials(advance, trials)
