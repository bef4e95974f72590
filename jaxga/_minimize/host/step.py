"""The device's half of a host search: one program that takes values and gives the next points."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.xla import when
from jaxga._loop import Job, Trial
from jaxga._minimize.compiled import programs
from jaxga._objective import Scores
from jaxga._result import Status
from jaxga._runtime import compiling
from jaxga._runtime.compiling import Effort
from jaxga.algorithms.base import StepKeys, absorb, next_genes
from jaxga.algorithms.portfolio import hints
from jaxga.spaces import Extended

# What `exchange` does before it hands out points.
ASK, REPEAT, TELL = range(3)


class Packing(NamedTuple):
    """Lays a pytree's leaves end to end, in one vector a dtype.

    A dispatch costs microseconds for every array that goes in or out, and a state has dozens.
    """

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in leaves))

    def pack(self, tree: Any, xp: Any) -> dict[str, Any]:
        groups: dict[str, list[Any]] = {}
        for leaf, (_, dtype) in zip(jax.tree.leaves(tree), self.leaves, strict=True):
            groups.setdefault(dtype.name, []).append(xp.asarray(leaf, dtype).ravel())
        return {name: xp.concatenate(group) for name, group in groups.items()}

    def unpack(self, vectors: dict[str, Any]) -> Any:
        leaves, starts = [], dict.fromkeys(vectors, 0)
        for shape, dtype in self.leaves:
            start = starts[dtype.name]
            starts[dtype.name] = end = start + math.prod(shape)
            leaves.append(vectors[dtype.name][start:end].reshape(shape))
        return self.structure.unflatten(leaves)


class Pending(NamedTuple):
    """A trial whose `state.asked` awaits its values."""

    trial: Trial
    queue: Any  # On `Extended`, the corners of that batch.
    calls: Any  # Of f for that batch so far.


def blank_pending(job: Job, trials: Trial) -> Pending:
    """Adds to stacked trials, on the host, the fields that their first `exchange` fills."""
    space, queue = job.algo.space, None
    if isinstance(space, Extended):
        shapes = jax.eval_shape(_corner_queues, space, trials.state.asked)
        queue = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return Pending(trials, queue, np.zeros_like(trials.state.nfev))


def blank_answers(job: Job, trials: int) -> np.ndarray:
    """Returns what `_exchange` takes, a row a trial, before any point has been evaluated."""
    algo = job.algo
    answers = np.zeros(
        (trials, algo.batch_size * (1 + hints.margins_wanted(algo)) + 2), algo.space.dtype
    )
    # Points that are not needed rank last. On `Extended` they are corners with no weight.
    answers[:, : algo.batch_size] = 0 if isinstance(algo.space, Extended) else np.inf
    answers[:, -1] = TELL
    return answers


@jax.jit
def _corner_queues(space: Extended, genes: Array) -> Any:
    return jax.vmap(space.corner_queue)(genes)


@functools.lru_cache(maxsize=64)
def program(job_packing: Packing, packing: Packing, noisy: bool, effort: Effort) -> Any:
    """Compiles `_exchange` for packed arguments and stacked trials."""

    def exchange(job: Any, pending: Any, answers: Array) -> Any:
        job, pending = job_packing.unpack(job), packing.unpack(pending)
        each = functools.partial(_exchange, job, noisy)
        in_turn = job.algo.trials_diverge and jax.default_backend() == "cpu"
        pending, questions, keys = programs.over_trials(each, pending, answers, in_turn=in_turn)
        return packing.pack(pending, jnp), questions, keys

    return compiling.jit(exchange, effort, jax.default_backend())


def _exchange(job: Job, noisy: bool, pending: Pending, answers: Array) -> Any:
    """Takes a batch's fitness, then any constraint margins, its number of calls and the action.

    Returns the points, each followed by 1 if f is to be called there, and their keys.
    """
    algo, space = job.algo, job.algo.space
    trial, queue, calls = pending
    size, action = algo.batch_size, answers[-1]
    fitness, margins = answers[:size], answers[size:-2].reshape(size, hints.margins_wanted(algo))
    told = (action == TELL) & trial.running
    calls = calls + answers[-2].astype(calls.dtype)
    if queue is None:
        scores, whole = Scores.of_points(space.decode(trial.state.asked), fitness), told
    else:
        queue = when(told, lambda queue: queue.absorb(queue.corners(), fitness), queue)
        scores, whole = queue.scores(), told & queue.finished

    def keys_of(trial: Trial) -> StepKeys:
        return StepKeys.of(trial.key_words, trial.state.nit)

    def tell(trial: Trial) -> Trial:
        state, counted = trial.state, scores._replace(calls=calls)
        skipped = size - hints.rows_needed(algo, state.search).astype(state.candidates.dtype)
        search = hints.with_margins(algo, state.search, margins)
        state = state.replace(search=search, candidates=state.candidates - skipped)
        return job.after(trial, absorb(algo, keys_of(trial).update, state, state.asked, counted))

    def ask(trial: Trial) -> Trial:
        genes, state = next_genes(algo, keys_of(trial).propose, trial.state)
        return trial.replace(state=state.replace(asked=genes))

    trial = when(whole | (action == ASK), ask, when(whole, tell, trial))
    state = trial.state
    # An infeasible point costs no call of f, but must count towards the end of the search.
    spent = trial.running & (job.max_evals - state.candidates < algo.batch_size)
    trial = trial.replace(status=jnp.where(spent, np.int32(Status.BUDGET), trial.status))

    if isinstance(space, Extended):
        budget = job.max_evals - state.nfev
        queue = when(whole | ~told, lambda _: space.corner_queue(state.asked, budget), queue)
        points, _, _, real = queue.corners()
    else:
        points = space.decode(state.asked)
        real = np.arange(size, dtype=np.int32) < hints.rows_needed(algo, state.search)
    keys = None
    if noisy:
        key = keys_of(trial).score
        key = key if queue is None else random.split(key, 1, queue.done)[0]
        keys = jax.random.key_data(random.split(key, algo.batch_size))
    wanted = (real & trial.running).astype(points.dtype)[:, None]
    questions = jnp.concatenate([points, wanted], axis=1)
    return Pending(trial, queue, jnp.where(whole, 0, calls)), questions, keys
