"""The device's half of a host search: programs that take a score and give the next request."""

import functools
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._engine import step as steps
from jaxga._engine.job import Job, Trial
from jaxga._engine.records import Score
from jaxga._engine.result import Status
from jaxga._engine.step import StepKeys
from jaxga._kernels import random
from jaxga._kernels.xla import when
from jaxga._objective import noise_keys
from jaxga._search import programs
from jaxga._search.stepper import reconsidered
from jaxga.algorithms.portfolio.first_descents import descent_only
from jaxga.spaces import Extended
from jaxga.spaces._corners import CornerQueue

# Whether f takes no key, one for each point, or one for a whole batch.
Noise = Literal["each", "shared"] | None

# A dispatch costs microseconds for each array, so a request and a score are one matrix each, with
# a row a point. A request's last column is 1 where f is wanted. A score's columns are its values,
# its margins, and twice its calls of f, plus 1 if it is known.
SKIPPED = 0


class Pending(NamedTuple):
    """A trial whose `state.asked` awaits its score."""

    trial: Trial
    queue: CornerQueue | None  # On `Extended`, the corners of that batch.
    calls: Array  # Of f for that batch so far.


class Rules(NamedTuple):
    """A job, and how many candidates a trial may have: some of them cost no call of f."""

    job: Job
    most_candidates: int


Asked = tuple[Pending, Array, Array | None]  # With the request's matrix, and its keys.


def opening(rules: Rules, words: Array, noise: Noise) -> Asked:
    """Begins a trial for each row of key words, and gives what `exchange` gives.

    This is apart from `exchange`, whose compile is wasted if the first calls show f to be JAX code.
    """
    job = rules.job.replace(algo=descent_only(rules.job.algo))

    def begin(words: Array) -> Asked:
        return _first_request(rules, noise, ask(job, job.begin(words)))

    return programs.over_trials(begin, words)


def reopening(rules: Rules, trials: Trial, noise: Noise) -> Asked:
    """Is `opening` for stored trials, which ask again for the batch that they awaited."""
    again = functools.partial(_first_request, rules, noise)
    return programs.over_trials(again, reconsidered(rules.job, trials))


def exchange(rules: Rules, noise: Noise, pending: Pending, scores: Array, in_turn: bool) -> Asked:
    """Tells stacked trials their scores, and asks them again."""
    each = functools.partial(_exchange, rules, noise, len(scores) == 1)
    return programs.over_trials(each, pending, scores, in_turn=in_turn)


def ask(job: Job, trial: Trial) -> Trial:
    """Returns the trial with a new batch in `state.asked`."""
    request, state = steps.ask(job.algo, _keys(trial), trial.state)
    return trial.replace(state=state.replace(asked=request.genes))


def _exchange(rules: Rules, noise: Noise, alone: bool, pending: Pending, matrix: Array) -> Asked:
    job, (trial, queue, calls) = rules.job, pending
    algo, count, flags = job.algo, job.algo._objectives, matrix[:, -1]
    score = Score(
        values=matrix[:, :count] if count else matrix[:, 0],
        margins=matrix[:, count or 1 : -1] if job.margins else None,
        known=(flags.astype(np.int32) & 1) == 1,
    )
    calls += (flags.astype(calls.dtype) >> 1).sum(dtype=calls.dtype)
    if queue is None:
        ranked, whole = (
            algo._ranking.rank(algo.space.decode(trial.state.asked), score),
            trial.running,
        )
    else:
        queue = when(trial.running, lambda queue: queue.absorb(queue.corners(), score), queue)
        ranked, whole = queue.ranked(), trial.running & queue.finished

    def tell_and_ask(trial: Trial) -> Trial:
        state = trial.state
        state = steps.tell(algo, _keys(trial), state, state.asked, ranked._replace(calls=calls))
        if queue is None:
            skipped = (flags == SKIPPED).sum(dtype=state.candidates.dtype)
            state = state.replace(candidates=state.candidates - skipped)
        return ask(job, job.after(trial, state))

    # A single trial gets scores only while it is running, which saves a copy of its state.
    trial = tell_and_ask(trial) if alone and queue is None else when(whole, tell_and_ask, trial)
    if queue is not None:
        queue = when(whole, lambda _: cast(CornerQueue, _queue(job, trial)), queue)
    return _request(rules, noise, Pending(trial, queue, jnp.where(whole, 0, calls)))


def _keys(trial: Trial) -> StepKeys:
    return StepKeys.of(trial.key_words, trial.state.nit)


def _queue(job: Job, trial: Trial) -> CornerQueue | None:
    space, state = job.algo.space, trial.state
    if not isinstance(space, Extended):
        return None
    queue = space.corner_queue(state.asked, job.max_evals - state.nfev)
    return queue if state.best_score is None else queue.replace(best=state.best_score)


def _first_request(rules: Rules, noise: Noise, trial: Trial) -> Asked:
    pending = Pending(trial, _queue(rules.job, trial), jnp.zeros_like(trial.state.nfev))
    return _request(rules, noise, pending)


def _request(rules: Rules, noise: Noise, pending: Pending) -> Asked:
    algo, (trial, queue, _) = rules.job.algo, pending
    state, size = trial.state, algo.batch_size
    spent = trial.running & (rules.most_candidates - state.candidates < size)
    trial = trial.replace(status=jnp.where(spent, np.int32(Status.BUDGET), trial.status))
    _, points, needed, key = steps.request_for(algo, _keys(trial), state, state.asked)
    if queue is not None:
        points, _, _, needed = queue.corners()
        key = key if noise == "shared" else random.split(key, 1, queue.done)[0]
    keys = None
    if noise is not None:
        words = jax.random.key_data(noise_keys(key, size, noise == "shared"))
        keys = jnp.broadcast_to(words, (size, 2))
    wanted = trial.running & (np.ones(size, bool) if needed is None else needed)
    matrix = jnp.concatenate([points, wanted.astype(points.dtype)[:, None]], axis=1)
    return pending._replace(trial=trial), matrix, keys
