"""The contestants that run on the host, with their trials spread over one process a core."""

import contextlib
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .cases import BOUND, Case, value


class _Finished(Exception):
    """The budget is spent, or the target is reached."""


class _Objective:
    """Scores rows, keeps the count and the best, and ends the trial."""

    def __init__(self, case: Case) -> None:
        self.case, self.optimum = case, case.optimum
        self.evaluations, self.best = 0, np.inf

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        values = value(np, self.case.function, rows, self.optimum)
        self.evaluations, self.best = self.evaluations + len(rows), min(self.best, values.min())
        if self.evaluations >= self.case.budget or self.best <= (self.case.target or -np.inf):
            raise _Finished
        return values


def _scipy_de(f: _Objective, case: Case, seed: int) -> None:
    from scipy.optimize import differential_evolution

    differential_evolution(
        lambda columns: f(columns.T),
        [(-BOUND, BOUND)] * case.dim,
        popsize=case.batch // case.dim if case.batch else 15,
        maxiter=case.budget,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=seed,
    )


def _pygmo_sade(f: _Objective, case: Case, seed: int) -> None:
    import pygmo

    class Problem:
        def fitness(self, x: np.ndarray) -> np.ndarray:
            return f(x[None])

        def get_bounds(self) -> tuple[list[float], list[float]]:
            return [-BOUND] * case.dim, [BOUND] * case.dim

    population = pygmo.population(Problem(), size=case.batch or 5 * case.dim, seed=seed)
    pygmo.algorithm(pygmo.sade(gen=case.budget, ftol=0, xtol=0, seed=seed)).evolve(population)


def _pygmo_native(f: _Objective, case: Case, seed: int) -> None:
    """DE on pygmo's own C++ Rastrigin, with no Python in the loop: its best case."""
    import pygmo

    population = pygmo.population(pygmo.rastrigin(case.dim), size=case.batch, seed=seed)
    de = pygmo.de(gen=case.budget // len(population) - 1, ftol=0, xtol=0, seed=seed)
    population = pygmo.algorithm(de).evolve(population)
    f.evaluations, f.best = population.problem.get_fevals(), population.champion_f[0]


def _pymoo_ga(f: _Objective, case: Case, seed: int) -> None:
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Rows(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            out["F"] = f(x)

    problem = Rows(n_var=case.dim, n_obj=1, xl=-BOUND, xu=BOUND)
    minimize(problem, GA(pop_size=case.batch or 100), ("n_eval", case.budget), seed=seed)


SOLVERS: dict[str, Callable[[_Objective, Case, int], None]] = {
    "SciPy DE": _scipy_de,
    "pygmo SaDE": _pygmo_sade,
    "pygmo DE (C++ objective)": _pygmo_native,
    "pymoo GA": _pymoo_ga,
}


def peak_mb() -> float:
    """The most memory that this process has held."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def _trial(name: str, case: Case, deadline: float, seed: int) -> tuple[int, float, float] | None:
    if time.time() > deadline:
        return None
    f = _Objective(case)
    with contextlib.suppress(_Finished):
        SOLVERS[name](f, case, seed)
    return f.evaluations, f.best, peak_mb()


def contestant(name: str, cores: int, seconds: float) -> Callable[[Case, int], Any]:
    """Returns a runner of batches, which also reports its processes' memory.

    It starts no trial after `seconds`, so it may return fewer than were asked for.
    """
    pool = multiprocessing.Pool(cores)

    def run(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray, float]:
        seeds = range(seed * case.trials, (seed + 1) * case.trials)
        outcomes = pool.map(partial(_trial, name, case, time.time() + seconds), seeds, chunksize=1)
        evaluations, best, memory = np.array([outcome for outcome in outcomes if outcome]).T
        return evaluations, best, cores * memory.max()

    return run
