"""The peers, each on its defaults. A solver spends a `Problem`'s budget and returns nothing."""

import numpy as np


def _pymoo(algorithm, problem, seed):
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x, out):
            out["F"], margins = problem(x)
            if problem.margins:
                out["G"] = margins

    wrapped = Wrapped(
        n_var=len(problem.lower),
        n_obj=problem.objectives,
        n_ieq_constr=problem.margins,
        xl=problem.lower,
        xu=problem.upper,
    )
    return minimize(wrapped, algorithm, ("n_eval", problem.budget), seed=seed)


def nsga2(problem, seed, members=100):
    from pymoo.algorithms.moo.nsga2 import NSGA2

    return _pymoo(NSGA2(members), problem, seed)


def sms_emoa(problem, seed):
    from pymoo.algorithms.moo.sms import SMSEMOA

    _pymoo(SMSEMOA(), problem, seed)


def mode(problem, seed):
    from fcmaes.mode import MODE
    from scipy.optimize import Bounds

    bounds = Bounds(problem.lower, problem.upper)
    search = MODE(problem.objectives, problem.margins, bounds, rg=np.random.default_rng(seed))
    while problem.calls < problem.budget:
        with np.errstate(all="ignore"):
            search.tell(np.hstack(problem(search.ask())))


def long_run_ends(problem):
    """Returns the ideal and the nadir of the last front of a long run of NSGA-II."""
    problem.budget = 50_000
    front = nsga2(problem, 0, members=200).F
    return front.min(axis=0), front.max(axis=0)


RIVALS = {"nsga2": (nsga2, "pymoo"), "sms-emoa": (sms_emoa, "pymoo"), "mode": (mode, "fcmaes")}
