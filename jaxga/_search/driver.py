"""What the compiled search and the host search both offer."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from jaxga._engine.job import Job, Trial
from jaxga._engine.result import Status
from jaxga._evaluate.memo import Memo


class Standings(NamedTuple):
    """Each trial's best point, counters and history."""

    x: Any
    fitness: Any
    nfev: Any
    nit: Any
    status: Any
    history: Any

    @classmethod
    def of(cls, trials: Trial) -> "Standings":
        state = trials.state
        return cls(
            state.best_x, state.best_fitness, state.nfev, state.nit, trials.status, trials.history
        )


class Find(NamedTuple):
    """The best of some calls that one trial made outside its steps."""

    trial: int
    x: np.ndarray
    fitness: float
    calls: int


class Driver(Protocol):
    """Stacked trials in progress, and the means to evaluate their problem."""

    job: Job
    mesh: Mesh | None  # The devices that share the trials, if several hosts may.
    unfinished: list[Find]  # From a batch that was interrupted.
    memo: Memo | None

    def begin(self, words: np.ndarray) -> None:
        """Starts a trial for each row of key words."""

    def resume(self, trials: Trial) -> None:
        """Goes on from what `snapshot` gave."""

    def advance(self, often: bool) -> Iterator[None]:
        """Runs the trials to their ends, and pauses regularly: `often` means at fixed steps."""

    def standings(self) -> Standings:
        """Returns how the trials stand, as NumPy arrays that the caller may change."""

    def snapshot(self) -> Trial:
        """Returns all that is needed to go on, as NumPy arrays."""

    def fitness(self, points: np.ndarray) -> tuple[np.ndarray, int]:
        """Returns the fitness of some points, and the calls of f that it took."""

    def gradient(self, x: np.ndarray) -> np.ndarray | None:
        """Returns the exact gradient of the fitness, in one call, or None if there is none."""

    def value(self, x: np.ndarray) -> tuple[float, int]:
        """Returns f at a point that may be infeasible, and the calls that are new to the count."""

    def largest_violations(self, points: np.ndarray) -> np.ndarray:
        """Returns each point's largest violation of a constraint."""

    def witness(self) -> np.ndarray:
        """Returns numbers by which a later run can tell the problem."""


def reconsidered(job: Job, trials: Trial) -> Trial:
    """Decides anew which stored trials go on, since the budget or the target may have changed."""
    status = jax.vmap(lambda trial: job.after(trial, trial.state).status)(trials)
    return trials.replace(
        status=jax.numpy.where(trials.state.nit > 0, status, Status.RUNNING.value)
    )
