"""Stops a noisy search at its target, which only a mean of fresh calls can meet."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxga._engine.job import Trial
from jaxga._engine.result import Status
from jaxga._search.attempt import Attempt
from jaxga._search.fresh import Draws, FreshCalls, Measurement, believed_points, calls_for_a_mean
from jaxga._search.stepper import Summary
from jaxga.algorithms.base import State

# The search pauses for a test each time that its calls have grown by this factor.
_GROWTH = 1.25
_FIRST_PAUSE = 40
# A test begins with so many calls, and mostly ends there.
_FIRST_CALLS = 4
_LEAST_CALLS = 12
_TESTING = 1


class TargetStepper:
    """A `Stepper` that pauses another from time to time, to test each trial's point.

    A point passes if its mean is two standard errors below the target. That mean has then helped
    to choose it, so a second set of calls gives the value to report, and must meet the target too.

    Attributes:
        met: For each trial that has met the target, that second set.
    """

    def __init__(self, attempt: Attempt, target: float, met: dict[int, Measurement]) -> None:
        self._attempt, self._inner, self._target, self.met = attempt, attempt.stepper, target, met
        self.job, self.mesh = self._inner.job, self._inner.mesh

    def begin(self, words: np.ndarray) -> None:
        self._inner.begin(words)

    def resume(self, trials: Trial) -> None:
        self._inner.resume(trials)

    def advance(self, often: bool) -> Iterator[bool]:
        trials, limit = self.snapshot(), self.job.max_evals
        pause = max(_FIRST_PAUSE, self.job.algo.batch_size)
        tested = np.zeros_like(trials.state.nit)
        while len(self.met) < len(trials.status):
            self._go_on(trials, min(pause, limit))
            yield from self._inner.advance(often)
            trials = self.snapshot()
            if pause >= limit:
                return
            # A resumed search passes the earlier pauses, and so is tested as an unbroken one is.
            due = np.asarray((trials.state.nit > tested) & (trials.state.nfev <= pause))
            trials, tested = self._tested(trials, due), np.where(due, trials.state.nit, tested)
            pause = math.ceil(_GROWTH * pause)
        self._inner.resume(trials)  # It now counts the calls of the last test.

    def summary(self) -> Summary:
        summary = self._inner.summary()
        summary.status[list(self.met)] = Status.TARGET
        return summary

    def snapshot(self) -> Trial:
        return self._inner.snapshot()

    def _go_on(self, trials: Trial, calls: int) -> None:
        """Lets the trials that have not met the target search up to so many calls."""
        stop = self.job.stop
        if len(trials.status) > 1:
            met = np.isin(np.arange(len(trials.status)), list(self.met))
            state = trials.state
            stop = Partial(_is_among, np.where(met, state.nfev, -1), state.best_fitness)
        self._inner.job = self._inner.job.replace(max_evals=calls, stop=stop)
        self._inner.resume(trials)

    def _tested(self, trials: Trial, due: np.ndarray) -> Trial:
        """Notes which trials meet the target now, and returns them with those calls counted."""
        state, points = trials.state, believed_points(trials)
        fresh = FreshCalls(self._attempt, trials, _TESTING)
        count = max(_LEAST_CALLS, calls_for_a_mean(int(state.nfev.max())))
        # No mean can meet a target that no single draw has met.
        hopeful = due & (state.best_fitness <= self._target)
        hopeful[list(self.met)] = False
        hopeful &= state.nfev + 2 * count <= self.job.max_evals
        first = fresh.at(points, hopeful * _FIRST_CALLS)
        second = fresh.at(points, self._below(first, 0) * (count - _FIRST_CALLS))
        tests = [one.joined(other) for one, other in zip(first, second, strict=True)]
        values = fresh.at(points, (self._below(first, 0) & self._below(tests, 2)) * count)
        calls = [test.calls + own.calls for test, own in zip(tests, values, strict=True)]
        nfev = state.nfev + np.array(calls, state.nfev.dtype)
        trials = trials.replace(state=state.replace(nfev=nfev))
        if fresh.failure is not None:
            self._inner.resume(trials)
            raise fresh.failure
        for trial in np.flatnonzero(self._below(values, 0)).tolist():
            own = points[trial], int(state.nit[trial]), values[trial], tests[trial]
            self.met[trial] = Measurement.of(*own, calls=0)
        return trials

    def _below(self, trials: list[Draws], errors: float) -> np.ndarray:
        """Marks the means that lie so many standard errors below the target."""
        return np.array(
            [each.usable and each.mean + errors * each.stderr <= self._target for each in trials]
        )


def _is_among(nfev: Array, best_fitness: Array, state: State) -> Array:
    """A trial does not know its own number, so it is told by its count and its luckiest draw."""
    return jnp.any((nfev == state.nfev) & (best_fitness == state.best_fitness))
