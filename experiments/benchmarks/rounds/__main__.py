"""Scores `jaxga.Portfolio` beside its rivals when a round of many points takes the time of one.

    pip install '.[benchmarks]'
    python -m experiments.benchmarks.rounds [SUITE]... [--again SOLVER]...

That is so on a GPU or a cluster. The results count rounds, so they hold on any machine: they are
stored, and only the missing ones are run. The suite "target" also draws rounds.png beside them.
"""

import argparse
import contextlib
import sys
import warnings
import zlib
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from .. import stored_runs
from ..quality.suites import Finished
from .solvers import SOLVERS
from .suites import PLOTTED, SUITES

FORMAT = {"format": "jaxga-rounds", "format_version": 1}
RESULTS = Path(__file__).parents[2] / "results" / "rounds.json"
load, save = partial(stored_runs.load, marks=FORMAT), partial(stored_runs.save, marks=FORMAT)


def measure(suite, solver_name, width, seed):
    """Returns, by problem, each run's final error and its rounds to the goal, or None."""
    (solver, package, _), errors, rounds = SOLVERS[solver_name], {}, {}
    for name, make in suite.problems(seed + 1).items():
        errors[name], rounds[name] = [], []
        for number in range(suite.runs):
            problem = make()
            problem.begin(width, suite.rounds)
            seeds = np.random.default_rng([seed, zlib.crc32(name.encode()), number])
            quiet = warnings.catch_warnings(action="ignore")
            with quiet, np.errstate(all="ignore"), contextlib.suppress(Finished):
                while True:
                    solver(problem, int(seeds.integers(2**31 - 1)))
            reached = problem.errors <= problem.goal
            errors[name].append(float(f"{problem.errors.min():.6g}"))
            rounds[name].append(int(reached.argmax()) + 1 if reached.any() else None)
        print(solver_name, width, name, errors[name], file=sys.stderr, flush=True)
    return {"version": f"{package} {version(package)}", "errors": errors, "rounds": rounds}


def scores(suite, run):
    """Returns a figure for each problem. Without a score, it is the median rounds to the goal."""
    if suite.score is None:
        rounds = run["rounds"].items()
        return {name: np.median([each or np.inf for each in own]) for name, own in rounds}
    found = {name: suite.score(own) for name, own in run["errors"].items()}
    return found if suite.score is np.median else found | {"all": np.mean(list(found.values()))}


def print_table(name, columns):
    """`columns` maps each solver and width to its figure for each problem."""
    print(f"\n{name:10}" + "".join(f"{f'{solver} {width}':>15}" for solver, width in columns))
    for problem in next(iter(columns.values())):
        row = [column[problem] for column in columns.values()]
        print(f"{problem:10}" + "".join(f"{v:15.{7 if abs(v) > 1e4 else 3}g}" for v in row))


def plot(path, suite, columns):
    from matplotlib.figure import Figure

    figure = Figure((10, 3), layout="constrained")
    panels = figure.subplots(1, len(PLOTTED), sharey=True)
    for panel, (number, title) in zip(panels, PLOTTED.items(), strict=True):
        for solver, marker in zip(dict.fromkeys(key[0] for key in columns), "os^v", strict=False):
            rounds = [columns[solver, width][f"f{number}"] for width in suite.widths]
            panel.loglog(suite.widths, rounds, marker=marker, label=SOLVERS[solver][2])
        panel.set(title=f"{title} (f{number})", xlabel="Points a round")
        panel.set_xticks(suite.widths, map(str, suite.widths))
        panel.set_yticks([10, 20, 50, 100, 200], ["10", "20", "50", "100", "200"])
        panel.minorticks_off()
        panel.grid(alpha=0.3)
    panels[0].set(ylabel="Rounds to 1e-8", ylim=(6, suite.rounds))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmarks.rounds",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}")
    parser.add_argument("--again", action="append", default=[], choices=SOLVERS, help="rerun it")
    parser.add_argument("--only", action="append", choices=SOLVERS, help="leave the others out")
    parser.add_argument("--seed", type=int, default=0, help="also picks SBOX's instance SEED + 1")
    parser.add_argument("--json", type=Path, default=RESULTS, help="the file of results")
    flags = parser.parse_args()
    if unknown := set(flags.suites) - set(SUITES):
        parser.error(f"there is no suite {min(unknown)!r}: choose from {', '.join(SUITES)}")
    if flags.seed < 0:
        parser.error("--seed must be at least 0")
    if not flags.json.parent.is_dir():
        parser.error(f"--json needs a folder that exists, but {flags.json.parent} does not")
    for name in flags.suites or SUITES:
        suite, columns = SUITES[name], {}
        solvers = [each for each in ("portfolio", *suite.rivals) if each in (flags.only or SOLVERS)]
        for solver in solvers:
            for width in suite.widths:
                key = f"{name} {solver} {width} {flags.seed}"
                if solver in flags.again or key not in load(flags.json):
                    try:
                        save(flags.json, key, measure(suite, solver, width, flags.seed))
                    except ModuleNotFoundError as error:
                        sys.exit(f"{error.name} is missing: run pip install '.[benchmarks]'")
                columns[solver, width] = scores(suite, load(flags.json)[key])
        if columns:
            print_table(name, columns)
        if name == "target" and not flags.only:
            plot(flags.json.with_suffix(".png"), suite, columns)


if __name__ == "__main__":
    main()
