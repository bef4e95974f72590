"""The device's half of a host search: programs that take values and give the next points."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._engine.job import Job, Trial
from jaxga._engine.result import Status
from jaxga._kernels import random
from jaxga._kernels.xla import when
from jaxga._objective import Scores, noise_keys
from jaxga._search import programs
from jaxga._search.driver import reconsidered
from jaxga.algorithms.base import StepKeys, absorb, next_genes
from jaxga.algorithms.portfolio import hints
from jaxga.spaces import Extended

# Whether f takes no key, one for each point, or one for a whole batch.
Noise = Literal["each", "shared"] | None


class Pending(NamedTuple):
    """A trial whose `state.asked` awaits its values."""

    trial: Trial
    queue: Any  # On `Extended`, the corners of that batch.
    calls: Any  # Of f for that batch so far.


class Rules(NamedTuple):
    """A job, and how many candidates a trial may have: some of them cost no call of f."""

    job: Job
    most_candidates: Any


def blank_answers(job: Job, trials: int) -> np.ndarray:
    """Returns what `exchange` takes, a row a trial, before any point has been evaluated."""
    algo = job.algo
    answers = np.zeros(
        (trials, algo.batch_size * (1 + hints.margins_wanted(algo)) + 1), algo.space.dtype
    )
    # Points that are not needed rank last. On `Extended` they are corners with no weight.
    answers[:, : algo.batch_size] = 0 if isinstance(algo.space, Extended) else np.inf
    return answers


def opening(rules: Rules, words: Array, noise: Noise) -> Any:
    """Begins a trial for each row of key words, and gives what `exchange` gives.

    This is apart from `exchange`, whose compile is wasted if the first calls show f to be JAX code.
    """

    job = rules.job.replace(algo=hints.descent_only(rules.job.algo))

    def begin(words: Array) -> Any:
        return _first_questions(rules, noise, _ask(job, job.begin(words)))

    return programs.over_trials(begin, words)


def reopening(rules: Rules, trials: Trial, noise: Noise) -> Any:
    """Is `opening` for stored trials, which ask again for the batch that they awaited."""
    again = functools.partial(_first_questions, rules, noise)
    return programs.over_trials(again, reconsidered(rules.job, trials))


def exchange(rules: Rules, noise: Noise, pending: Pending, answers: Array, in_turn: bool) -> Any:
    """Takes the answers of stacked trials.

    An answer is a batch's fitness, then any constraint margins, and then its number of calls.
    Returns the trials, their points with a 1 after each at which f is wanted, and their keys.
    """
    each = functools.partial(_exchange, rules, noise, len(answers) == 1)
    return programs.over_trials(each, pending, answers, in_turn=in_turn)


def _exchange(rules: Rules, noise: Noise, alone: bool, pending: Pending, answers: Array) -> Any:
    job, (trial, queue, calls) = rules.job, pending
    algo, size = job.algo, job.algo.batch_size
    fitness, margins = answers[:size], answers[size:-1].reshape(size, hints.margins_wanted(algo))
    calls = calls + answers[-1].astype(calls.dtype)
    if queue is None:
        scores = Scores.of_points(algo.space.decode(trial.state.asked), fitness)
        whole = trial.running
    else:
        queue = when(trial.running, lambda queue: queue.absorb(queue.corners(), fitness), queue)
        scores, whole = queue.scores(), trial.running & queue.finished

    def tell_and_ask(trial: Trial) -> Trial:
        state, key = trial.state, _keys(trial).update
        skipped = size - hints.rows_needed(algo, state.search).astype(state.candidates.dtype)
        search = hints.with_margins(algo, state.search, margins)
        state = state.replace(search=search, candidates=state.candidates - skipped)
        state = absorb(algo, key, state, state.asked, scores._replace(calls=calls))
        return _ask(job, job.after(trial, state))

    # A single trial gets answers only while it is running, which saves a copy of its state.
    trial = tell_and_ask(trial) if alone and queue is None else when(whole, tell_and_ask, trial)
    if queue is not None:
        queue = when(whole, lambda _: _queue(job, trial), queue)
    return _questions(rules, noise, Pending(trial, queue, jnp.where(whole, 0, calls)))


def _keys(trial: Trial) -> StepKeys:
    return StepKeys.of(trial.key_words, trial.state.nit)


def _ask(job: Job, trial: Trial) -> Trial:
    genes, state = next_genes(job.algo, _keys(trial).propose, trial.state)
    return trial.replace(state=state.replace(asked=genes))


def _queue(job: Job, trial: Trial) -> Any:
    space, state = job.algo.space, trial.state
    if not isinstance(space, Extended):
        return None
    return space.corner_queue(state.asked, job.max_evals - state.nfev)


def _first_questions(rules: Rules, noise: Noise, trial: Trial) -> Any:
    pending = Pending(trial, _queue(rules.job, trial), jnp.zeros_like(trial.state.nfev))
    return _questions(rules, noise, pending)


def _questions(rules: Rules, noise: Noise, pending: Pending) -> Any:
    algo, (trial, queue, _) = rules.job.algo, pending
    state, size = trial.state, algo.batch_size
    spent = trial.running & (rules.most_candidates - state.candidates < size)
    trial = trial.replace(status=jnp.where(spent, np.int32(Status.BUDGET), trial.status))
    if queue is None:
        points = algo.space.decode(state.asked)
        real = np.arange(size, dtype=np.int32) < hints.rows_needed(algo, state.search)
    else:
        points, _, _, real = queue.corners()
    keys = None
    if noise is not None:
        key, shared = _keys(trial).score, noise == "shared"
        key = key if queue is None or shared else random.split(key, 1, queue.done)[0]
        keys = jnp.broadcast_to(jax.random.key_data(noise_keys(key, size, shared)), (size, 2))
    wanted = (real & trial.running).astype(points.dtype)[:, None]
    return pending._replace(trial=trial), jnp.concatenate([points, wanted], axis=1), keys
