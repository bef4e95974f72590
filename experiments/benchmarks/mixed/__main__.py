"""Scores `jaxga.minimize` on choices, integers and orders, beside its rivals.

    pip install '.[benchmarks]'
    python -m experiments.benchmarks.mixed [STUDY]... [--only SOLVER]... [--seeds N]

Every solver calls the same host function. All studies but `time` count calls, so they hold on any
machine.
"""

import argparse
import contextlib
import time
import warnings

import numpy as np

from jaxga import Integer

from ..quality.suites import Finished, share_of_targets
from . import problems
from .solvers import auto, catcma, portfolio, pymoo_ga, surrogate, tpe

FUNCTIONS = range(1, 25)


def values_of(solver, problem, budget, seed, on_call=lambda: None):
    """Returns f at each call of one run."""
    values = []

    def f(x):
        if len(values) == budget or (values and values[-1] <= problem.goal):
            raise Finished
        on_call()
        values.append(float(problem.f(x)))
        return values[-1]

    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        solver(f, problem.variables, budget, seed)
    return values


def print_score(label, solver, make, budget, seeds):
    """Prints the share of targets that runs reach on all 24 functions, and its spread by seed."""
    scores = [
        share_of_targets(
            [min(values_of(solver, make(k, seed), budget, 100 * seed + k)) for k in FUNCTIONS]
        )
        for seed in seeds
    ]
    each = " ".join(f"{score:.3f}" for score in scores)
    print(f"{label}, {budget} calls, {solver.__name__}: {np.mean(scores):.3f} ({each})", flush=True)


def shuffled(solver, seeds, budget):
    print_score("shuffled options", solver, lambda k, s: problems.sbox(k, 1, s), budget, seeds)


def ordered(solver, seeds, budget):
    print_score("options in order", solver, lambda k, _: problems.sbox(k, 1, None), budget, seeds)


def integers(solver, seeds, budget):
    print_score("integers", solver, lambda k, _: problems.sbox(k, 1, None, Integer), budget, seeds)


def reals(solver, seeds, dim, budget):
    print_score(f"{dim} reals", solver, lambda k, _: problems.reals(k, 1, dim), budget, seeds)


def model(solver, seeds, name):
    problem = problems.MODELS[name]()
    errors = [min(values_of(solver, problem, 80, seed)) for seed in seeds]
    spread = np.std(errors, ddof=1) / len(errors) ** 0.5 if len(errors) > 1 else np.nan
    print(f"{name}, 80 calls, {solver.__name__}: {np.mean(errors):.4f} ± {spread:.4f}", flush=True)


def tour(solver, seeds):
    runs = [values_of(solver, problems.ring(seed), 20_000, seed) for seed in seeds]
    calls = [len(run) if min(run) <= problems.SOLVED else np.inf for run in runs]
    print(f"tour, {solver.__name__}: {np.median(calls):.0f} calls, and at most {max(calls)}")


def proposal_time(solver, _seeds):
    """Prints the median time from call to call, over the 20 calls before 100 and before 1,000."""
    times = []
    problem = problems.sbox(15, 1, 0)
    values_of(solver, problem, 1000, 0, lambda: times.append(time.perf_counter()))
    for count in (100, 1000):
        milliseconds = 1e3 * np.median(np.diff(times[count - 21 : count]))
        print(f"a proposal at {count} points, {solver.__name__}: {milliseconds:.2f} ms")


# Each study's function, its default number of seeds, its solvers, and its cases.
STUDIES = {
    "sbox-200": (shuffled, 2, (auto, catcma, tpe), [(200,)]),
    "sbox-2000": (shuffled, 3, (auto, catcma), [(2000,)]),
    "ordered-200": (ordered, 2, (auto,), [(200,)]),
    "ordered-2000": (ordered, 3, (auto,), [(2000,)]),
    "integers": (integers, 1, (auto, portfolio), [(5000,)]),
    "reals": (reals, 1, (surrogate, portfolio), [(2, 40), (2, 100), (5, 100)]),
    "models": (model, 10, (auto, tpe), [(name,) for name in problems.MODELS]),
    "tour": (tour, 10, (auto, pymoo_ga), [()]),
    "time": (proposal_time, 1, (surrogate, tpe), [()]),
}


def main():
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmarks.mixed",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    names = sorted({solver.__name__ for study in STUDIES.values() for solver in study[2]})
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--only", action="append", choices=names, help="leave the others out")
    parser.add_argument("--seeds", type=int, help="how many, in place of each study's default")
    flags = parser.parse_args()
    if unknown := set(flags.studies) - set(STUDIES):
        parser.error(f"there is no study {min(unknown)!r}: choose from {', '.join(STUDIES)}")
    if flags.seeds is not None and flags.seeds < 1:
        parser.error("--seeds must be at least 1")
    for name in flags.studies or STUDIES:
        study, seeds, solvers, cases = STUDIES[name]
        for case in cases:
            for solver in solvers:
                if solver.__name__ in (flags.only or names):
                    study(solver, range(flags.seeds or seeds), *case)


if __name__ == "__main__":
    main()
