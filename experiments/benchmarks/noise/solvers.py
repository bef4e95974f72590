"""Each solver returns a point for each seed: its answer, or the mean of its distribution."""

from functools import partial

import jax
import numpy as np

import jaxga

from .problems import Problem

# In box widths. The rivals start in the middle half of the box, as jaxga does.
SIGMA = 0.2
STRATEGIES = ("CMA_ES", "Sep_CMA_ES", "SNES", "Open_ES")


def minimized(problem: Problem, budget: int, seed: int, **options: object) -> jaxga.MinimizeResult:
    f = partial(problem.draw, np.random.default_rng(seed))
    bounds = list(zip(problem.lower, problem.upper, strict=True))
    options = {"noisy": True, "vectorized": True, "jit": False} | options
    return jaxga.minimize(f, bounds, max_evals=budget, seed=seed, **options)


def with_jaxga(problem: Problem, budget: int, seeds: range) -> list[np.ndarray]:
    return [minimized(problem, budget, seed).x for seed in seeds]


def with_pycma(problem: Problem, budget: int, seeds: range, larger: int = 1) -> list[np.ndarray]:
    import cma

    dim, width, means = len(problem.lower), problem.upper - problem.lower, []
    for seed in seeds:
        rng, size = np.random.default_rng(seed), larger * (4 + int(3 * np.log(dim)))
        options = {"bounds": [0, 1], "popsize": size, "seed": seed + 1, "verbose": -9}
        es = cma.CMAEvolutionStrategy(rng.uniform(0.25, 0.75, dim), SIGMA, options)
        for _ in range(budget // size):
            rows = es.ask()
            es.tell(rows, problem.draw(rng, _inside(problem, np.array(rows))).tolist())
        means.append(problem.lower + width * np.clip(es.result.xfavorite, 0, 1))
    return means


def with_evosax(problem: Problem, budget: int, seeds: range, name: str) -> list[np.ndarray]:
    """Runs all the seeds as one batch. evosax knows no bounds, so its points are clipped."""
    import optax
    from evosax import algorithms

    dim, rng = len(problem.lower), np.random.default_rng(seeds[0])
    size = 2 * (4 + int(1.5 * np.log(dim)))
    options = {}
    if name == "Open_ES":
        options = {
            "optimizer": optax.adam(0.05),
            "std_schedule": optax.constant_schedule(SIGMA / 2),
        }
    es = getattr(algorithms, name)(size, np.zeros(dim, np.float32), **options)
    params = es.default_params
    params = params.replace(std_init=SIGMA) if hasattr(params, "std_init") else params

    def over_seeds(method: object) -> object:
        return jax.jit(jax.vmap(lambda *inputs: method(*inputs, params)))

    ask, tell = over_seeds(es.ask), over_seeds(es.tell)
    keys = np.asarray(
        jax.random.split(jax.random.PRNGKey(seeds[0]), (1 + budget // size, len(seeds)))
    )
    state = over_seeds(es.init)(keys[0], rng.uniform(0.25, 0.75, (len(seeds), dim)))
    for key in keys[1:]:
        rows, state = ask(key, state)
        values = problem.draw(rng, _inside(problem, np.asarray(rows).reshape(-1, dim)))
        state, _ = tell(key, rows, values.reshape(len(seeds), size), state)
    return list(_inside(problem, np.asarray(state.mean)))


def _inside(problem: Problem, rows: np.ndarray) -> np.ndarray:
    shares = np.clip(np.nan_to_num(rows, nan=0.5), 0, 1)
    return np.clip(problem.lower + (problem.upper - problem.lower) * shares, None, problem.upper)
