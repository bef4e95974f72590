"""What the host's loop needs of a search, wherever its points are evaluated."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from jaxga._engine.history import History
from jaxga._engine.job import Job, Trial
from jaxga._engine.result import Status


class Summary(NamedTuple):
    """Each trial's best vector, counters and history, a row a trial."""

    x: np.ndarray
    fitness: np.ndarray
    worst: np.ndarray  # The highest fitness seen, short of +inf.
    nfev: np.ndarray
    nit: np.ndarray
    status: np.ndarray
    history: History

    @classmethod
    def of(cls, trials: Trial) -> "Summary":
        state = trials.state
        counters = state.nfev, state.nit, trials.status, trials.history
        return cls(*(state.best_x, state.best_fitness, state.worst_fitness, *counters))  # type: ignore[arg-type]

    def consider(self, trial: int, vector: np.ndarray, fitness: float) -> None:
        """Keeps a point that was evaluated outside the trial's steps, if it is better."""
        if fitness < self.fitness[trial]:
            self.x[trial], self.fitness[trial] = vector, fitness


class Stepper(Protocol):
    """Stacked trials of one job, in progress."""

    job: Job
    mesh: Mesh | None  # The devices that share the trials, if several hosts may.

    def begin(self, words: np.ndarray) -> None:
        """Starts a trial for each row of key words."""

    def resume(self, trials: Trial) -> None:
        """Goes on from what `snapshot` gave."""

    def advance(self, often: bool) -> Iterator[bool]:
        """Runs the trials to their ends, and pauses regularly. It may be left and called again.

        If a callback is to be called `often`, it yields true at the fixed steps where that is due.
        """

    def summary(self) -> Summary:
        """Returns how the trials stand, in arrays that the caller may change."""

    def snapshot(self) -> Trial:
        """Returns all that is needed to go on, as NumPy arrays."""


def reconsidered(job: Job, trials: Trial) -> Trial:
    """Decides anew which stored trials go on, since the budget or the target may have changed."""
    status = jax.vmap(lambda trial: job.after(trial, trial.state).status)(trials)
    return trials.replace(
        status=jax.numpy.where(trials.state.nit > 0, status, Status.RUNNING.value)
    )
