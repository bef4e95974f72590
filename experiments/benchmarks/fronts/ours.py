"""jaxga's solvers. They call the same host function as the rivals, and pay for every point."""

import jax
import numpy as np

import jaxga


def default(problem, seed):
    """Runs `pareto` on its defaults, and returns the values of its front."""
    f = jaxga.Constrained(problem) if problem.margins else lambda points: problem(points)[0]
    bounds = np.column_stack([problem.lower, problem.upper])
    front = jaxga.pareto(
        f, bounds, max_evals=problem.budget, seed=seed, vectorized=True, progress=False
    )
    return front.fun if front.success else front.fun[:0]


def nsga2(problem, seed):
    """Returns the last front of `NSGA2` with pymoo's settings, but that a mutation is clipped."""
    space = jaxga.spaces.Bounded(problem.lower, problem.upper)
    algo = jaxga.NSGA2(space, problem.objectives, crossover=jaxga.crossover.SBX(15, bounded=True))
    key = jax.random.key(seed)
    state = algo.init(key)
    while problem.calls < problem.budget:
        points, state = algo.ask(key, state)
        state = algo.tell(key, state, problem(points)[0])
    return np.asarray(state.fitness)[np.asarray(state.search.on_front)]
