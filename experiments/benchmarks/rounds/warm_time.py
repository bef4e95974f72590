"""Times the wide search beside evosax's CMA-ES, from a warm start to an error of 1e-6.

    pip install . evosax
    taskset -c 0 python -m experiments.benchmarks.rounds.warm_time [--seeds N]

Both evaluate 1,024 points a step in 20 variables and float32, and stop at the target. A run that
misses it within 1,000 steps counts as endless. The optimum is away from the middle of the box.
"""

import argparse
import time
from statistics import median

import jax
import jax.numpy as jnp
import numpy as np

import jaxga

DIM, WIDTH, STEPS, TARGET = 20, 1024, 1000, 1e-6
_RANDOM = np.random.default_rng(0)
_OPTIMUM = _RANDOM.uniform(-2, 2, DIM).astype(np.float32)
_ROTATION = np.linalg.qr(_RANDOM.normal(size=(DIM, DIM)))[0].astype(np.float32)


def rastrigin(z):
    return jnp.sum(z**2 + 20 * jnp.sin(np.pi * z) ** 2)


def rosenbrock(z):
    return jnp.sum(100 * (z[1:] - z[:-1] * (z[:-1] + 2)) ** 2 + z[:-1] ** 2)


def ellipsoid(z):
    return jnp.sum(np.logspace(0, 6, DIM, dtype=np.float32) * (_ROTATION @ z) ** 2)


FUNCTIONS = {"Rastrigin": rastrigin, "Rosenbrock": rosenbrock, "Rotated ellipsoid": ellipsoid}


def values(number, points):
    """One program serves all the functions, so that each solver is compiled once."""
    return jax.lax.switch(number, [jax.vmap(f) for f in FUNCTIONS.values()], points - _OPTIMUM)


def portfolio(key, number):
    algo = jaxga.Portfolio(jaxga.spaces.Bounded([-5] * DIM, [5] * DIM), batch_size=WIDTH)
    result = jaxga.run(
        algo,
        lambda points: values(number, points),
        key,
        max_evals=STEPS * WIDTH,
        target=TARGET,
        vectorized=True,
    )
    return result.fun, result.nit


def evosax(key, number):
    """It has no bounds, which spares it some work."""
    from evosax.algorithms import CMA_ES

    algo = CMA_ES(population_size=WIDTH, solution=jnp.zeros(DIM))
    params = algo.default_params.replace(std_init=2.5)

    def step(carry):
        state, steps = carry
        keys = jax.random.split(jax.random.fold_in(key, steps))
        points, state = algo.ask(keys[0], state, params)
        return algo.tell(keys[1], points, values(number, points), state, params)[0], steps + 1

    def unfinished(carry):
        return (carry[0].best_fitness > TARGET) & (carry[1] < STEPS)

    start = algo.init(key, jax.random.uniform(key, (DIM,), minval=-1, maxval=1), params)
    state, steps = jax.lax.while_loop(unfinished, step, (start, 0))
    return state.best_fitness, steps


def main():
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.rounds.warm_time")
    parser.add_argument("--seeds", type=int, default=7)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not quiet")
    flags = parser.parse_args()
    if flags.seeds < 1:
        parser.error("--seeds must be at least 1")
    clock = time.process_time if flags.cpu_time else time.perf_counter
    solvers = {"Portfolio": jax.jit(portfolio), "evosax": jax.jit(evosax)}
    for solver in solvers.values():
        jax.block_until_ready(solver(jax.random.key(flags.seeds), 2))
    for number, name in enumerate(FUNCTIONS):
        runs = {label: [] for label in solvers}
        for seed in range(flags.seeds):
            for label, solver in solvers.items():
                key, started = jax.random.key(seed), clock()
                value, steps = jax.device_get(solver(key, number))
                runs[label].append((clock() - started if value <= TARGET else np.inf, int(steps)))
        seconds = {label: median(each[0] for each in own) for label, own in runs.items()}
        for label, own in runs.items():
            steps, solved = median(each[1] for each in own), sum(each[0] < np.inf for each in own)
            print(
                f"{name:18}{label:10}{1000 * seconds[label]:7.1f} ms{steps:6.0f} steps"
                f"{solved:4} of {flags.seeds} solved"
            )
        print(f"{name:18}Portfolio is {seconds['evosax'] / seconds['Portfolio']:.1f}× as quick")


if __name__ == "__main__":
    main()
