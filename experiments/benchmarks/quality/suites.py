"""The problems of each suite, and how a suite is scored. Rivals' packages load only on use."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from . import nist

# SBOX counts how many of these distances above the optimum a run gets within.
TARGETS = np.logspace(2, -8, 51)
SOLVED = 1e-4
EQUALITY_TOLERANCE = 1e-4


class Finished(Exception):
    """The budget is spent, or the problem is solved."""


class Problem:
    """A function that keeps the score itself, so that no solver reports its own.

    `error` is the lowest value at a feasible point so far, less `optimum`, over `unit`. A run ends
    once that reaches `goal`. `constraints` returns values that are to be at most 0.
    """

    def __init__(self, f, lower, upper, *, optimum=0, unit=1, goal=-np.inf, constraints=None):
        self.lower, self.upper = np.array(lower, float), np.array(upper, float)
        self.constraints, self.budget = constraints, np.inf
        self._f, self._optimum, self._unit, self._goal = f, optimum, unit, goal
        self.calls, self._best = 0, np.inf

    @property
    def bounds(self):
        return list(zip(self.lower, self.upper, strict=True))

    @property
    def error(self):
        return float((self._best - self._optimum) / self._unit)

    @property
    def finished(self):
        return self.calls >= self.budget or self.error <= self._goal

    def __call__(self, x):
        if self.calls >= self.budget:
            raise Finished
        self.calls += 1
        value = float(self._f(x))
        if value < self._best and self._allows(x):
            self._best = value
            if self.finished:
                raise Finished
        return value if value == value else np.inf

    def quietly(self, x):
        """Is a call for compiled solvers, which cannot pass on `Finished`."""
        with contextlib.suppress(Finished):
            return np.inf if self.finished else self(x)
        return np.inf

    def _allows(self, x):
        inside = np.all((x >= self.lower) & (x <= self.upper))
        return inside and (self.constraints is None or np.all(self.constraints(x) <= 0))


def sbox(function, instance, dim):
    import ioh

    f = ioh.get_problem(function, instance, dim, ioh.ProblemClass.SBOX)
    return Problem(f, [-5] * dim, [5] * dim, optimum=f.optimum.y, goal=TARGETS[-1])


def fit(folder, name):
    f, lower, upper, certified = nist.read_fit(folder, name)
    return Problem(f, lower, upper, optimum=certified, unit=certified, goal=SOLVED)


def cec2006(number):
    import pygmo

    inner = pygmo.cec2006(number)
    problem = pygmo.problem(inner)
    equalities, optimum = problem.get_nec(), problem.fitness(inner.best_known())[0]

    def constraints(x):
        equal, rest = np.split(problem.fitness(x)[1:], [equalities])
        return np.concatenate([equal - EQUALITY_TOLERANCE, -equal - EQUALITY_TOLERANCE, rest])

    found = Problem(
        lambda x: problem.fitness(x)[0],
        *problem.get_bounds(),
        optimum=optimum,
        unit=max(1, abs(optimum)),
        goal=SOLVED,
        constraints=constraints,
    )
    found.equalities = equalities
    return found


def trajectory(name):
    from fcmaes import astro

    mission = astro.Tandem(5) if name == "Tandem" else getattr(astro, name)()
    return Problem(mission.fun, mission.bounds.lb, mission.bounds.ub)


def share_of_targets(errors):
    return float(np.mean(np.asarray(errors)[..., None] <= TARGETS))


def share_solved(errors):
    return float(np.mean(np.asarray(errors) <= SOLVED))


class Suite(NamedTuple):
    """`problems(nist_folder, seed)` maps each problem's name to a maker for each of its runs."""

    problems: Callable[..., dict[str, list[Callable[[], Problem]]]]
    budget: int
    score: Callable[..., float]  # Of the final errors of one problem's runs.
    rivals: tuple[str, ...]


def sbox_problems(dim, _folder, seed):
    instances = range(3 * seed + 1, 3 * seed + 4)
    return {f"f{k}": [partial(sbox, k, i, dim) for i in instances] for k in range(1, 25)}


def nist_problems(folder, _seed):
    return {name: [partial(fit, folder, name)] * 3 for name in nist.MODELS}


def cec2006_problems(_folder, _seed):
    # Problem 20 has no known feasible point, and no solver here finds one for problem 22.
    return {f"g{k:02}": [partial(cec2006, k)] * 3 for k in range(1, 25) if k not in (20, 22)}


def gtop_problems(_folder, _seed):
    names = "Cassini1 Gtoc1 Sagas Messenger Cassini2 Rosetta Tandem MessFull"
    return {name: [partial(trajectory, name)] * 5 for name in names.split()}


SUITES = {
    "sbox-300": Suite(
        partial(sbox_problems, 5),
        300,
        share_of_targets,
        ("dual-annealing", "cobyqa", "biteopt"),
    ),
    "sbox-3000": Suite(
        partial(sbox_problems, 10),
        3000,
        share_of_targets,
        ("dual-annealing", "bipop", "biteopt"),
    ),
    "sbox-100000": Suite(
        partial(sbox_problems, 10),
        100_000,
        share_of_targets,
        ("arrde", "bipop", "biteopt"),
    ),
    "nist": Suite(nist_problems, 10_000, share_solved, ("biteopt", "bipop", "arrde")),
    "cec2006": Suite(cec2006_problems, 100_000, share_solved, ("slsqp",)),
    "gtop": Suite(gtop_problems, 100_000, np.median, ("arrde", "biteopt")),
}
