"""Scores `jaxga.minimize` beside its strongest rivals, on outside suites of problems.

    pip install '.[benchmarks]'
    python -m experiments.benchmarks.quality [SUITE]... [--nist FOLDER] [--again SOLVER]...

Every solver calls the same host function with the same budget, and starts again on a new seed if it
stops early. The results count evaluations, so they hold on any machine: they are stored, and only
the missing ones are run. The NIST folder holds the .dat files of the Statistical Reference Datasets
for nonlinear regression.
"""

import argparse
import sys
import warnings
import zlib
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from .. import stored_runs
from . import nist
from .solvers import SOLVERS
from .suites import SUITES, Finished

FORMAT = {"format": "jaxga-quality", "format_version": 1}
RESULTS = Path(__file__).parents[2] / "results" / "quality.json"
load, save = partial(stored_runs.load, marks=FORMAT), partial(stored_runs.save, marks=FORMAT)


def final_error(solver, problem, seeds):
    """Runs a solver until the budget is spent or the problem is solved."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            while not problem.finished:
                solver(problem, int(seeds.integers(2**31)))
                if solver is SOLVERS["auto"][0]:  # It ends only with its budget.
                    break
    except (Finished, RuntimeError):  # minionpy turns the one into the other.
        if not problem.finished:
            raise
    return problem.error


def measure(suite_name, solver_name, flags):
    """Returns the final errors of one solver's runs, by problem."""
    suite, (solver, package), errors = SUITES[suite_name], SOLVERS[solver_name], {}
    for name, makers in suite.problems(flags.nist, flags.seed).items():
        errors[name] = []
        for number, make in enumerate(makers):
            problem = make()
            problem.budget = suite.budget
            seeds = np.random.default_rng([flags.seed, zlib.crc32(name.encode()), number])
            errors[name].append(float(f"{final_error(solver, problem, seeds):.6g}"))
        print(suite_name, solver_name, name, errors[name], file=sys.stderr, flush=True)
    return {"version": f"{package} {version(package)}", "errors": errors}


def print_table(name, errors):
    """Prints each solver's score on each problem. `errors` has a dict of problems for each."""
    suite, problems = SUITES[name], list(next(iter(errors.values())))
    scores = np.array([[suite.score(own[each]) for own in errors.values()] for each in problems])
    rows = dict(zip(problems, scores, strict=True))
    if suite.score is not np.median:
        rows["all"] = scores.mean(axis=0)
    print(f"\n{name:12}" + "".join(f"{solver:>16}" for solver in errors))
    for label, row in rows.items():
        print(
            f"{label:12}" + "".join(f"{score:16.{7 if abs(score) > 1e4 else 3}g}" for score in row)
        )


def main():
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmarks.quality",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}")
    parser.add_argument("--nist", type=Path, metavar="FOLDER")
    parser.add_argument("--again", action="append", default=[], choices=SOLVERS, help="rerun it")
    parser.add_argument("--only", action="append", choices=SOLVERS, help="leave the others out")
    parser.add_argument("--seed", type=int, default=0, help="also picks other SBOX instances")
    parser.add_argument("--json", type=Path, default=RESULTS, help="the file of results")
    flags = parser.parse_args()
    if unknown := set(flags.suites) - set(SUITES):
        parser.error(f"there is no suite {min(unknown)!r}: choose from {', '.join(SUITES)}")
    if flags.seed < 0:
        parser.error("--seed must be at least 0")
    if flags.nist is not None:
        for name in nist.MODELS:
            try:
                nist.read_fit(flags.nist, name)
            except (OSError, ValueError) as error:
                parser.error(f"--nist needs {name}.dat as NIST publishes it: {error}")
    if not flags.json.parent.is_dir():
        parser.error(f"--json needs a folder that exists, but {flags.json.parent} does not")
    for name in flags.suites or SUITES:
        solvers = [
            each for each in ("auto", *SUITES[name].rivals) if each in (flags.only or SOLVERS)
        ]
        keys = {solver: f"{name} {solver} {flags.seed}" for solver in solvers}
        due = [
            each for each in solvers if each in flags.again or keys[each] not in load(flags.json)
        ]
        if name == "nist" and due and flags.nist is None:
            print("\nnist is left out: name the folder of its files with --nist")
            continue
        for solver in due:
            try:
                save(flags.json, keys[solver], measure(name, solver, flags))
            except ModuleNotFoundError as error:
                sys.exit(f"{error.name} is missing: run pip install '.[benchmarks]'")
        runs = load(flags.json)
        if solvers:
            print_table(name, {solver: runs[key]["errors"] for solver, key in keys.items()})


if __name__ == "__main__":
    main()
