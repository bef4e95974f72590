"""One run of an algorithm, from its first step to a stop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from jaxga import _checks, _history
from jaxga._history import History
from jaxga._kernels import random
from jaxga._objective import Objective
from jaxga._pytree import Frozen
from jaxga._result import Result, Status
from jaxga._runtime.objective import trace_objective
from jaxga._runtime.tracing import trace
from jaxga._runtime.versions import X64_SCOPE
from jaxga.algorithms.base import Algorithm, State, take_step


class Trial(Frozen):
    """A run in progress. It holds all that is needed to go on."""

    key_words: Array
    state: State
    history: History
    status: Array

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING


class Job(Frozen):
    """What to run, and when to stop. Jobs that differ only in values share compiled programs."""

    algo: Algorithm
    f: Objective
    x0: Any
    max_evals: Any
    target: Any
    stop: Callable[[State], Array] | None
    record: Callable[[State], Any] | None

    @classmethod
    def checked(
        cls,
        algo: Algorithm,
        f: Objective,
        *,
        max_evals: Any,
        target: Any = None,
        stop: Callable[[State], Any] | None = None,
        record: Callable[[State], Any] | None = None,
        x0: Any = None,
    ) -> "Job":
        """Checks a user's arguments, and traces the functions among them."""
        if not isinstance(algo, Algorithm):
            raise TypeError(f"algo must be an algorithm such as jaxga.CHC(space), got {algo!r}")
        f = trace_objective(f, algo.space.dim, algo.space.dtype)
        x0 = algo._checked_x0(x0)
        if stop is not None or record is not None:
            state = jax.eval_shape(_first_state, algo, np.zeros(2, np.uint32), x0)
            if stop is not None:
                stop = trace(_checks.function("stop", stop), state, check=_one_flag)
            if record is not None:
                record = trace(_checks.function("record", record), state)
        return cls(
            algo=algo,
            f=f,
            x0=x0,
            max_evals=checked_budget(max_evals, algo.space.least_calls(f, algo.batch_size)),
            target=None if target is None else _checks.number("target", target),
            stop=stop,
            record=record,
        )

    def begin(self, key: Array) -> Trial:
        """Returns a trial before its first step."""
        words = random.key_words(key)
        state = _first_state(self.algo, words, self.x0)
        history = _history.blank(self._entry(state))
        return Trial(key_words=words, state=state, history=history, status=self._affords(state))

    def step(self, trial: Trial) -> Trial:
        """Takes one step, and decides whether to go on."""
        budget = self.max_evals - trial.state.nfev
        return self.after(
            trial, take_step(self.algo, trial.key_words, trial.state, self.f, budget)[0]
        )

    def after(self, trial: Trial, state: State) -> Trial:
        """Moves a trial on to the state that its next step gave."""
        status = self._affords(state)
        if self.stop is not None:
            status = jnp.where(self.stop(state), np.int32(Status.STOPPED), status)
        if self.target is not None:
            reached = state.best_fitness <= jnp.asarray(self.target, state.best_fitness.dtype)
            status = jnp.where(reached, np.int32(Status.TARGET), status)
        history = _history.write(trial.history, state.nit, self._entry(state))
        return trial.replace(state=state, history=history, status=status)

    def result(self, trial: Trial) -> Result:
        """Reports on a trial, or on a stack of them."""
        state = trial.state
        had_goal = self.target is not None or self.stop is not None
        goal_met = (trial.status == Status.TARGET) | (trial.status == Status.STOPPED)
        return Result(
            x=state.best_x,
            fun=state.best_fitness,
            success=(state.best_fitness < jnp.inf) & (goal_met | (not had_goal)),
            status=trial.status,
            nfev=state.nfev,
            candidates=state.candidates,
            nit=state.nit,
            history=_history.completed(trial.history),
            state=state,
        )

    def _affords(self, state: State) -> Array:
        cost = self.algo.space.least_calls(self.f, self.algo.batch_size)
        spent = self.max_evals - state.nfev < cost
        return jnp.where(spent, np.int32(Status.BUDGET), np.int32(Status.RUNNING))

    def _entry(self, state: State) -> History:
        recorded = None if self.record is None else self.record(state)
        return History(nfev=state.nfev, fun=state.best_fitness, recorded=recorded)


def run(
    algo: Algorithm,
    f: Objective,
    key: Array,
    *,
    max_evals: int,
    target: float | None = None,
    stop: Callable[[State], Any] | None = None,
    record: Callable[[State], Any] | None = None,
    x0: ArrayLike | None = None,
) -> Result:
    """Minimises a JAX function in one compiled loop. It is pure: use it in `jit`, `vmap`, `scan`.

    Under `vmap` the loop lasts as long as its slowest lane; `run_trials` avoids that.

    Args:
        algo: An algorithm on its space.
        f: Maps one point to one number. It may be `Separable` or `Noisy`.
        key: A JAX key of any kind.
        max_evals: The most calls of f. The run ends when another batch would exceed it.
        target: Ends the run once f is at or below this value.
        stop: Ends the run once this function of the `State` is true.
        record: A function of the `State` whose results are kept in `history.recorded`.
        x0: A point to evaluate first, as a member of the population.

    >>> import jax, jaxga
    >>> algo = jaxga.CHC(jaxga.spaces.Quotient([-5, -5], [5, 5]))
    >>> f = lambda x: ((x - 4.9) ** 2).sum()
    >>> result = jaxga.run(algo, f, jax.random.key(0), max_evals=50_000, target=1e-8)
    >>> [round(x, 2) for x in result.x.tolist()], result.message
    ([4.9, 4.9], 'The target was reached.')
    """
    job = Job.checked(algo, f, max_evals=max_evals, target=target, stop=stop, record=record, x0=x0)
    return _run(job, random.key_words(key))


@jax.jit
def _run(job: Job, key: Array) -> Result:
    return job.result(lax.while_loop(lambda trial: trial.running, job.step, job.begin(key)))


def _first_state(algo: Algorithm, key: Array, x0: Any) -> State:
    return algo.init(key, x0)


def _one_flag(flag: Any) -> Array:
    if flag is None or jnp.size(flag) != 1:
        raise TypeError(f"stop must return one bool, got {flag!r}: reduce it with any() or all()")
    return jnp.asarray(flag, bool).reshape(())


def checked_budget(max_evals: Any, batch_cost: int) -> Any:
    if _checks.is_traced(max_evals):
        return max_evals.astype(int)
    budget = _checks.count("max_evals", max_evals)
    if budget < batch_cost:
        raise ValueError(
            f"max_evals is {budget}, but one batch of this algorithm takes {batch_cost} calls: "
            "raise max_evals, or use a smaller population"
        )
    limit = np.iinfo(jax.dtypes.canonicalize_dtype(np.int64)).max
    if budget > limit:
        raise ValueError(
            f"max_evals is {budget}, but counters end at {limit}: lower it, or for 64-bit "
            f"counters run in `{X64_SCOPE}`"
        )
    return budget
