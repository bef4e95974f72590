"""`jaxga.minimize` and its rivals, each on its defaults. A rival's package loads only on use."""

import numpy as np
from scipy import optimize


def auto(problem, seed):
    import jaxga

    jaxga.minimize(
        problem,
        problem.bounds,
        constraints=problem.constraints,
        seed=seed,
        max_evals=problem.budget,
        jit=False,
        progress=False,
    )


def dual_annealing(problem, seed):
    optimize.dual_annealing(problem, problem.bounds, maxiter=10**9, maxfun=10**9, rng=seed)


def cobyqa(problem, seed):
    optimize.minimize(problem, _anywhere(problem, seed), method="COBYQA", bounds=problem.bounds)


def slsqp(problem, seed):
    """Takes equalities as they are, since their thin slabs are harder for it."""
    count = problem.equalities
    constraints = [
        {
            "type": "eq",
            "fun": lambda x: np.subtract(*problem.constraints(x)[: 2 * count].reshape(2, -1)),
        },
        {"type": "ineq", "fun": lambda x: -problem.constraints(x)[2 * count :] - 1e-9},
    ]
    start, options = _anywhere(problem, seed), {"maxiter": 300, "ftol": 1e-10}
    optimize.minimize(
        problem,
        start,
        method="SLSQP",
        bounds=problem.bounds,
        constraints=constraints,
        options=options,
    )


def biteopt(problem, seed):
    from fcmaes import bitecpp

    box, generator = optimize.Bounds(problem.lower, problem.upper), np.random.default_rng(seed)
    left = problem.budget - problem.calls
    bitecpp.minimize(problem.quietly, box, max_evaluations=left, rg=generator)


def arrde(problem, seed):
    _minion("ARRDE", problem, seed)


def bipop(problem, seed):
    _minion("BIPOP_aCMAES", problem, seed)


def _minion(name, problem, seed):
    import minionpy

    def batch(points):
        return [problem(np.asarray(x)) for x in points]

    left = problem.budget - problem.calls
    minionpy.Minimizer(
        func=batch, bounds=problem.bounds, algo=name, maxevals=left, seed=seed
    ).optimize()


def _anywhere(problem, seed):
    return np.random.default_rng(seed).uniform(problem.lower, problem.upper)


# Each solver with the distribution whose version is recorded.
SOLVERS = {
    "auto": (auto, "jax"),
    "arrde": (arrde, "minionpy"),
    "bipop": (bipop, "minionpy"),
    "biteopt": (biteopt, "fcmaes"),
    "cobyqa": (cobyqa, "scipy"),
    "dual-annealing": (dual_annealing, "scipy"),
    "slsqp": (slsqp, "scipy"),
}
