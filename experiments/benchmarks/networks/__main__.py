"""Trains Flax networks with OpenES and diagonal ES, beside evosax's OpenES and Sep-CMA-ES.

    python -m experiments.benchmarks.networks [--widths 6 64] [--seeds N] [--bound B]

Each contestant is one program: `jit` of `vmap` over the seeds. A seed sets the first weights too.
"""

import argparse
import itertools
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

from .tasks import EPISODE_STEPS, Task, cart_pole, regression

BATCH = 64
REGRESSION_EVALS = 12_800
CART_POLE_EVALS = 6_400
# A quick program is run again until this many seconds have passed, and its best time is kept.
_LEAST_SECONDS = 1.0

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


def contestants(like: Any, flags: argparse.Namespace) -> dict[str, Trainer]:
    open_es = Open_ES(
        BATCH, like, optimizer=optax.adam(0.01), std_schedule=optax.constant_schedule(0.02)
    )
    sep = Sep_CMA_ES(BATCH, like)
    # Its own default of 1 wrecks a network, so it starts from the deviation that ES chooses.
    sigma = flags.sep_sigma or 0.25 / count_weights(like) ** (1 / 3)
    return {
        "OpenES": partial(with_jaxga, jaxga.OpenES, flags.bound),
        "evosax Open_ES": partial(with_evosax, open_es, open_es.default_params),
        "diagonal ES": partial(with_jaxga, partial(jaxga.ES, covariance="diagonal"), flags.bound),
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


def compare(task: Task, evals: int, flags: argparse.Namespace) -> tuple[int, dict[str, Any]]:
    """Prints a table row for each contestant. Returns the number of weights, and the figures."""
    like = task.init(jax.random.key(0))
    count, found = count_weights(like), {}
    for name, train in contestants(like, flags).items():
        score, seconds, megabytes = found[name] = measure(train, task, evals, flags.seeds)
        print(f"| {count:,} | {name} | {score:.3g} | {seconds:.3g} | {megabytes:.3g} |", flush=True)
    return count, found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--widths", type=int, nargs="*", default=[6, 18, 64, 220])
    parser.add_argument("--rows", type=int, default=64, help="the size of the data set")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--bound", type=float, default=10, help="jaxga's weights stay within ± it")
    parser.add_argument("--sep-sigma", type=float, help="Sep-CMA-ES's first deviation")
    flags = parser.parse_args()
    header = "| Weights | Algorithm | {} | Seconds | MB |\n|--:|---|--:|--:|--:|"

    print(f"Regression, {REGRESSION_EVALS:,} evaluations\n\n{header.format('Loss')}")
    tasks = (regression(width, flags.rows) for width in sorted(flags.widths))
    sizes = [compare(task, REGRESSION_EVALS, flags) for task in tasks]

    print("\nWhat ten times the weights cost, from each size to the next\n")
    for (few, small), (many, large) in itertools.pairwise(sizes):
        for name in small:
            ratios = np.divide(large[name][1:], small[name][1:]) ** (1 / np.log10(many / few))
            print(f"- {few:,} to {many:,}, {name}: {ratios[0]:.1f}× time, {ratios[1]:.1f}× memory")

    title = f"Cart-pole, {CART_POLE_EVALS:,} evaluations"
    print(f"\n{title}\n\n{header.format(f'Steps upright, of {EPISODE_STEPS}')}")
    compare(cart_pole(), CART_POLE_EVALS, flags)


if __name__ == "__main__":
    main()
