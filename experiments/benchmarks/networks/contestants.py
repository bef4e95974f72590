"""Trains a network with jaxga or with evosax, and measures the program that does it."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from evosax.algorithms import Open_ES, Sep_CMA_ES
from jax import Array

import jaxga

from .tasks import Task

BATCH = 64
# A quick program is run again until this many seconds have passed, and its best time is kept.
_LEAST_SECONDS = 2.0

Trainer = Callable[[Task, Any, Array, int], Any]


class Measurement(NamedTuple):
    """The median score over the seeds, and the time and memory of all of them together."""

    score: float
    seconds: float
    megabytes: float


def count_weights(weights: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(weights))


def with_jaxga(make: Any, bound: float, task: Task, weights: Any, key: Array, evals: int) -> Any:
    algo = make(jaxga.spaces.Bounded(-bound, bound, like=weights), batch_size=BATCH)
    f = jaxga.Noisy(task.loss, shared=True)
    return jaxga.run(algo, f, key, max_evals=evals, x0=weights).state.mean


def with_evosax(algo: Any, params: Any, task: Task, weights: Any, key: Array, evals: int) -> Any:
    def step(state: Any, key: Array) -> tuple[Any, None]:
        ask_key, loss_key, tell_key = jax.random.split(key, 3)
        population, state = algo.ask(ask_key, state, params)
        fitness = jax.vmap(task.loss, (None, 0))(loss_key, population)
        return algo.tell(tell_key, population, fitness, state, params)[0], None

    keys = jax.random.split(key, 1 + evals // BATCH)
    return algo.get_mean(jax.lax.scan(step, algo.init(keys[0], weights, params), keys[1:])[0])


def contestants(like: Any, bound: float, sep_sigma: float | None) -> dict[str, Trainer]:
    open_es = Open_ES(
        BATCH, like, optimizer=optax.adam(0.01), std_schedule=optax.constant_schedule(0.02)
    )
    sep = Sep_CMA_ES(BATCH, like)
    # Its own default of 1 wrecks a network, so it starts from the deviation that ES chooses.
    sigma = sep_sigma or 0.25 / count_weights(like) ** (1 / 3)
    return {
        "OpenES": partial(with_jaxga, jaxga.OpenES, bound),
        "evosax Open_ES": partial(with_evosax, open_es, open_es.default_params),
        "diagonal ES": partial(with_jaxga, partial(jaxga.ES, covariance="diagonal"), bound),
        "evosax Sep_CMA_ES": partial(with_evosax, sep, sep.default_params.replace(std_init=sigma)),
    }


def measure(train: Trainer, task: Task, evals: int, seeds: int) -> Measurement:
    keys = jax.random.split(jax.random.key(0), (2, seeds))
    arguments = jax.vmap(task.init)(keys[0]), keys[1]
    program = jax.jit(jax.vmap(lambda weights, key: train(task, weights, key, evals)))
    compiled = program.lower(*arguments).compile()
    # On a CPU, the process's own time is not disturbed by other programs.
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    times: list[float] = []
    while sum(times) < _LEAST_SECONDS:
        started = clock()
        trained = jax.block_until_ready(compiled(*arguments))
        times.append(clock() - started)
    memory = compiled.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return Measurement(float(np.median(jax.vmap(task.score)(trained))), min(times), size / 1e6)
