"""`Portfolio` and its rivals, a round at a time. A rival's package loads only on use.

Each runs until the problem raises `Finished`. One that returns before that is started again.
"""

import contextlib

import numpy as np
from scipy import optimize

from ..quality.suites import Finished


def portfolio(problem, seed):
    import jax

    import jaxga

    jax.config.update("jax_enable_x64", True)
    space = jaxga.spaces.Bounded(problem.lower, problem.upper)
    algo, key = jaxga.Portfolio(space, batch_size=problem.width), jax.random.key(seed)
    state = algo.init(key)
    while True:
        points, state = algo.ask(key, state)
        state = algo.tell(key, state, problem(np.asarray(points)))


def pycma(problem, seed):
    """Searches the unit cube, since it takes one step size for all variables."""
    import cma

    start = np.random.default_rng(seed).random(len(problem.lower))
    options = {"popsize": problem.width, "bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(start, 0.25, options)
    while not search.stop():
        shares = search.ask()
        search.tell(shares, problem(_in_box(problem, np.array(shares))).tolist())


def de(problem, seed):
    generator, dim = np.random.default_rng(seed), len(problem.lower)
    optimize.differential_evolution(
        lambda columns: problem(_in_box(problem, columns.T)),
        [(0, 1)] * dim,
        init=generator.random((problem.width, dim)),
        maxiter=10**9,
        tol=0,
        polish=False,
        updating="deferred",
        vectorized=True,
        rng=generator,
    )


def lbfgsb(problem, seed):
    """As many runs side by side as fit a round. A value with its differences takes one round."""
    generator, dim = np.random.default_rng(seed), len(problem.lower)
    bounds = optimize.Bounds(problem.lower, problem.upper)

    def value_and_gradient(x):
        steps = 1.5e-8 * np.maximum(1, abs(x))
        steps = np.where(x + steps > problem.upper, -steps, steps)
        values = problem(np.vstack([x, x + np.diag(steps)]))
        return values[0], (values[1:] - values[0]) / steps

    for _ in range(problem.width // (dim + 1)):
        problem.round = 0
        with contextlib.suppress(Finished):
            while True:
                start = generator.uniform(problem.lower, problem.upper)
                options = {"ftol": 0, "gtol": 1e-10}
                optimize.minimize(
                    value_and_gradient, start, jac=True, bounds=bounds, options=options
                )
    raise Finished


def _in_box(problem, shares):
    points = problem.lower + shares * (problem.upper - problem.lower)
    return np.clip(points, problem.lower, problem.upper)


# Each solver with the distribution whose version is recorded, and its name in tables.
SOLVERS = {
    "portfolio": (portfolio, "jax", "Portfolio"),
    "pycma": (pycma, "cma", "pycma"),
    "de": (de, "scipy", "SciPy's DE"),
    "lbfgsb": (lbfgsb, "scipy", "L-BFGS-B"),
}
