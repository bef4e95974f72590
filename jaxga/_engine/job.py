"""A search with the rules that stop it, and the loop that carries it out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._engine import history as _history
from jaxga._engine.history import History
from jaxga._engine.ranking import is_capped, is_infeasible
from jaxga._engine.records import Offer, Score
from jaxga._engine.result import Result, Status
from jaxga._engine.step import StepKeys, step_if
from jaxga._kernels import random
from jaxga._kernels.blocks import loop_in_blocks
from jaxga._kernels.platforms import per_platform
from jaxga._objective import Args, BatchObjective, Objective, score_shapes, zeros
from jaxga._problem.constraints import Constraints
from jaxga._pytree import Frozen, restructured
from jaxga._runtime import compiling
from jaxga._runtime.compiling import Effort
from jaxga._runtime.tracing import trace, traces_in
from jaxga._runtime.versions import X64_SCOPE
from jaxga.algorithms import subclassing
from jaxga.algorithms.base import (
    Algorithm,
    State,
    check_margins,
    first_state,
    margin_count,
    offered,
    traced_for,
)
from jaxga.algorithms.starting import checked_x0

# An accelerator waits for the host each time it tests the stop, so it tests once in this many
# steps. The rest of the last block is wasted, so a costly objective gets shorter blocks.
_BLOCK_STEPS = 16
_BLOCK_STEPS_IF_COSTLY = 4


class Trial(Frozen):
    """A run in progress. It holds all that is needed to go on."""

    key_words: Array
    state: State
    history: History
    status: Array

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING

    def live(self, until: Array | None) -> Array:
        """Says whether the trial is running and has not yet taken `until` steps."""
        return self.running if until is None else self.running & (self.state.nit < until)


class Job(Frozen, static=("margins", "keeps_worst")):
    """What to run, and when to stop. Jobs that differ only in values share compiled programs."""

    algo: Algorithm
    f: Objective
    x0: Any
    max_evals: Any
    target: Any
    stop: Callable[[State], Array] | None
    record: Callable[[State], Any] | None
    margins: int = 0  # The constraint values that a point has.
    keeps_worst: bool = False

    @classmethod
    def checked(
        cls,
        algo: Algorithm,
        f: Objective,
        *,
        max_evals: Any,
        args: Args = (),
        constraints: Constraints = None,
        vectorized: bool = False,
        has_aux: bool = False,
        target: Any = None,
        stop: Callable[[State], Any] | None = None,
        record: Callable[[State], Any] | None = None,
        x0: Any = None,
        state: State | None = None,
    ) -> "Job":
        """Checks a user's arguments, and traces the functions among them.

        `state` gives the shapes of the state that a trial will go on from, if it does not begin.
        """
        if not isinstance(algo, Algorithm):
            raise TypeError(f"algo must be an algorithm such as jaxga.CHC(space), got {algo!r}")
        subclassing.check_fields(algo)
        f = traced_for(algo, f, args, vectorized, has_aux, constraints)
        row = score_shapes(f, algo.space.dtype)
        if state is not None:
            check_margins(state, row)
        # A state from `init` has no place for margins, and so is told only the fitness.
        margins = margin_count(row if state is None else state.best_score)
        job = cls(
            algo=offered(algo, Offer(margins)) if margins else algo,
            margins=margins,
            f=f,
            x0=checked_x0(algo.space, x0),
            max_evals=checked_budget(max_evals, algo.space.least_calls(f, algo.batch_size)),
            target=None if target is None else _checks.number("target", target),
            stop=None,
            record=None,
        )
        check_budget_covers_x0(job)
        if stop is None and record is None:
            return job
        shapes = job.state_shapes(state)
        if stop is not None:
            stop = trace(_checks.function("stop", stop), shapes, check=_one_flag)
        if record is not None:
            record = trace(_checks.function("record", record), shapes)
        return job.replace(stop=stop, record=record)

    @property
    def calls_host(self) -> bool:
        """Whether any function has callbacks, so that a wasted step would be noticed."""
        return any(traced.calls_host for traced in traces_in(self))

    @property
    def effort(self) -> Effort:
        """How hard the compiler should try, judged by the work that f does for one point."""
        points = self.algo.batch_size if isinstance(self.f, BatchObjective) else 1
        return compiling.effort_for(self.f, points * self.algo.space.dim)

    @property
    def block_steps(self) -> int:
        """The steps that an accelerator takes between two tests of the stop."""
        return _BLOCK_STEPS_IF_COSTLY if self.effort == Effort.FULL else _BLOCK_STEPS

    def state_shapes(self, resumed: State | None = None) -> State:
        """Returns the shapes of this job's states, given the one that it goes on from, if any."""
        x0 = self.x0 if resumed is None else resumed.x0
        return jax.eval_shape(_first_state, self.replace(x0=x0), np.zeros(2, np.uint32))

    @property
    def constrained(self) -> bool:
        return bool(self.margins or margin_count(self.blank_shapes))

    @property
    def blank_shapes(self) -> Score:
        """The shapes of one point's score."""
        return score_shapes(self.f, self.algo.space.dtype)

    def begin(self, key: Array) -> Trial:
        """Returns a trial before its first step."""
        words = random.key_words(key)
        state = _first_state(self, words)
        history = _history.blank(self._entry(state))
        return Trial(key_words=words, state=state, history=history, status=self._affords(state))

    def resume(self, key: Array, state: State) -> Trial:
        """Returns a trial that goes on from a state, unless that state already meets a stop."""
        aux = zeros(self.blank_shapes.aux)
        if aux is not None and state.best_aux is not None:
            aux = restructured(state.best_aux, aux)
        state = state.replace(best_aux=aux)
        return Trial(
            key_words=random.key_words(key),
            state=state,
            history=_history.resumed(self._entry(state), state.nit),
            status=jnp.where(state.nit > 0, self._status(state), self._affords(state)),
        )

    def step(self, trial: Trial) -> Trial:
        """Takes one step, and decides whether to go on."""
        return self.after(trial, self._next_state(trial.key_words, trial.state))

    def after(self, trial: Trial, state: State) -> Trial:
        """Moves a trial on to the state that its next step gave."""
        history = _history.write(trial.history, state.nit, self._entry(state))
        return trial.replace(state=state, history=history, status=self._status(state))

    def advance(self, trial: Trial, until: Array | None = None) -> Trial:
        """Steps a trial to its end, or until it has taken `until` steps in all."""
        # No step changes these two, so the loops do not carry them.
        fixed = {"asked": trial.state.asked, "x0": trial.state.x0}
        absent = dict.fromkeys(fixed)

        def with_state(trial: Trial, fields: dict[str, Any]) -> Trial:
            return trial.replace(state=trial.state.replace(**fields))

        @jax.jit  # Both loops share one trace.
        def next_state(words: Array, state: State) -> State:
            return self._next_state(words, state.replace(**fixed)).replace(**absent)

        def moved(trial: Trial, state: State) -> Trial:
            return with_state(self.after(trial, state.replace(**fixed)), absent)

        def step(trial: Trial) -> Trial:
            return moved(trial, next_state(trial.key_words, trial.state))

        def step_if_live(trial: Trial) -> Trial:
            live = trial.live(until)
            state = step_if(self.algo, live, partial(next_state, trial.key_words), trial.state)
            # For an unchanged state, this writes the history's last entry over itself.
            after = moved(trial, state)
            return after.replace(status=jnp.where(live, after.status, trial.status))

        def singly(trial: Trial) -> Trial:
            return lax.while_loop(lambda trial: trial.live(until), step, trial)

        def in_blocks(trial: Trial) -> Trial:
            return loop_in_blocks(lambda t: t.live(until), step_if_live, trial, self.block_steps)

        trial = with_state(trial, absent)
        if self.calls_host:
            return with_state(singly(trial), fixed)
        return with_state(per_platform(trial, cpu=singly, accelerator=in_blocks), fixed)

    def advance_by(self, trial: Trial, steps: Array, until: Array) -> Trial:
        """Takes `steps` more steps, rounded up to blocks on an accelerator, up to step `until`."""
        block = 1 if self.calls_host else self.block_steps
        steps = per_platform(steps, cpu=lambda n: n, accelerator=lambda n: n + -n % block)
        nit = trial.state.nit
        return self.advance(trial, nit + jnp.minimum(steps, until - nit))

    def result(self, trial: Trial) -> Result:
        """Reports on a trial, or on a stack of them."""
        state = trial.state
        had_goal = self.target is not None or self.stop is not None
        goal_met = (trial.status == Status.TARGET) | (trial.status == Status.STOPPED)
        xp: Any = np if isinstance(state.nit, np.ndarray) else jnp
        fitness, maxcv = state.best_fitness, state.maxcv if self.constrained else None
        fun, feasible = fitness, True if maxcv is None else ~is_infeasible(fitness)
        if state.best_score is not None:
            values = state.best_score.values.reshape(*fitness.shape, -1)[..., 0]
            fun = xp.where(values < np.inf, values, np.inf)
        elif self.constrained:
            fun = xp.where(is_capped(fitness), np.inf, fitness)
        result = Result(
            x=state.best_x,
            fun=fun,
            maxcv=maxcv,
            aux=state.best_aux,
            success=xp.isfinite(fun) & feasible & (goal_met | (not had_goal)),
            status=trial.status,
            nfev=state.nfev,
            candidates=state.candidates,
            nit=state.nit,
            history=_history.completed(trial.history),
            state=state,
        )
        return self.algo._ranking.finished(result, self.algo)

    def _next_state(self, words: Array, state: State) -> State:
        keys, budget = StepKeys.of(words, state.nit), self.max_evals - state.nfev
        after, *_ = self.algo._advance(keys, state, self.f, budget)
        subclassing.check_same_search(self.algo, state.search, after.search)
        return after

    def _status(self, state: State) -> Array:
        status = self._affords(state)
        if self.stop is not None:
            status = jnp.where(self.stop(state), np.int32(Status.STOPPED), status)
        if self.target is not None:
            reached = state.best_fitness <= jnp.asarray(self.target, state.best_fitness.dtype)
            reached &= ~is_capped(state.best_fitness) if self.constrained else True
            status = jnp.where(reached, np.int32(Status.TARGET), status)
        return status

    def _affords(self, state: State) -> Array:
        cost = self.algo.space.least_calls(self.f, self.algo.batch_size)
        spent = self.max_evals - state.nfev < cost
        return jnp.where(spent, np.int32(Status.BUDGET), np.int32(Status.RUNNING))

    def _entry(self, state: State) -> History:
        recorded = None if self.record is None else self.record(state)
        fun = state.best_fitness
        fun = jnp.where(is_infeasible(fun), jnp.inf, fun) if self.constrained else fun
        return History(nfev=state.nfev, fun=fun, recorded=recorded)


def _first_state(job: Job, words: Array) -> State:
    algo, dtype = job.algo, job.algo.space.dtype
    state = first_state(algo, words, job.x0).replace(best_aux=zeros(job.blank_shapes.aux))
    if job.keeps_worst:
        state = state.replace(worst_fitness=jnp.full((), -jnp.inf, dtype))
    if not job.margins:
        return state
    values = jnp.full(algo._objectives or (), jnp.inf, dtype)
    return state.replace(best_score=Score(values, jnp.full(job.margins, jnp.inf, dtype)))


def _one_flag(flag: Any) -> Array:
    if flag is None or jnp.size(flag) != 1:
        raise TypeError(f"stop must return one bool, got {flag!r}: reduce it with any() or all()")
    return jnp.asarray(flag, bool).reshape(())


def check_budget_covers_x0(job: Job) -> None:
    """Refuses a budget that would leave some of the starting points untried."""
    if job.x0 is None or job.x0.ndim == 1 or _checks.is_traced(job.max_evals):
        return
    batch = job.algo.batch_size
    needed = -(-len(job.x0) // batch) * job.algo.space.least_calls(job.f, batch)
    if job.max_evals < needed:
        raise ValueError(
            f"max_evals is {job.max_evals}, but the {len(job.x0)} points of x0 take {needed} "
            f"calls, in batches of {batch}: raise max_evals, or pass fewer points"
        )


def checked_budget(max_evals: Any, batch_cost: int) -> Any:
    """Returns `max_evals` as a count that pays for a batch and fits the counters."""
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
