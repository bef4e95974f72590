"""Hypervolumes of `pareto` and of `NSGA2`, beside the rivals. Stored runs are not made again."""

import json
import sys
from functools import partial
from importlib.metadata import version

import numpy as np

from . import ours, rivals, suites

FORMAT = {"format": "jaxga-fronts", "format_version": 1}
# For `NSGA2`: enough calls for pymoo's to come near each front.
PARITY = dict.fromkeys(("zdt1", "zdt2", "zdt3", "zdt6", "dtlz2", "dtlz7"), 20_000)


class Results:
    """A file of measurements, by name."""

    def __init__(self, path, again):
        self._path, self._again, self._entries = path, again, {}
        if path.exists():
            try:
                stored = json.loads(path.read_bytes())
                self._entries = stored["entries"]
                if any(stored[name] != value for name, value in FORMAT.items()):
                    raise KeyError
            except (ValueError, TypeError, KeyError):
                sys.exit(f"{path} does not hold this benchmark's results: name another with --json")

    def get(self, name, measure, is_ours=False):
        if name not in self._entries or (is_ours and self._again):
            self._entries[name] = measure()
            print(name, self._entries[name], file=sys.stderr, flush=True)
            pairs = sorted(self._entries.items())
            lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in pairs)
            draft = self._path.with_suffix(".partial")
            draft.write_text(f'{json.dumps(FORMAT)[:-1]}, "entries": {{\n{lines}\n}}}}\n')
            draft.replace(self._path)
        return self._entries[name]

    def ends(self, name, make):
        """The ideal and the nadir of a problem."""
        return make().ends or self.get(
            f"ends {name}", lambda: np.array(rivals.long_run_ends(make())).tolist()
        )


def compare_default(results, suite, instance, seeds):
    """Prints the hypervolume of all that each solver evaluated, as a mean over the seeds."""
    solvers, rows, least_kept = {"pareto": (ours.default, "jaxga-evo"), **rivals.RIVALS}, {}, 1.0
    for name, make in suites.problems(suite, instance).items():
        ends = results.ends(name, make)

        def run(solver, seed, make=make, ends=ends):
            (solve, package), problem = solvers[solver], make()
            returned = solve(problem, seed)
            entry = {"all": round(suites.share(problem.front, *ends), 6)}
            if solver == "pareto":
                return entry | {"returned": round(suites.share(returned, *ends), 6)}
            return entry | {"version": version(package)}

        runs = [
            [
                results.get(f"{name} {each} {seed}", partial(run, each, seed), each == "pareto")
                for seed in seeds
            ]
            for each in solvers
        ]
        means = [np.mean([entry["all"] for entry in own]) for own in runs]
        rows[name] = [*means, max(means[1:])]
        least_kept = min(
            least_kept, *(x["returned"] / x["all"] if x["all"] else 1 for x in runs[0])
        )
    rows["mean"] = np.mean(list(rows.values()), axis=0)
    print(f"\n{suite:14}" + "".join(f"{name:>12}" for name in [*solvers, "all rivals"]))
    for name, row in rows.items():
        print(f"{name:14}" + "".join(f"{value:12.4f}" for value in row))
    print(f"A returned front held at least {least_kept:.2%} of the hypervolume of all its calls.")


def compare_nsga2(results, seeds):
    """Prints the hypervolume of the last population, with its deviation over the seeds."""
    solvers = {
        "pymoo": lambda problem, seed: rivals.nsga2(problem, seed).F,
        "jaxga": ours.nsga2,
    }
    print(f"\n{'NSGA-II':14}" + "".join(f"{name:>20}" for name in solvers))
    for name, budget in PARITY.items():
        make = partial(suites.of_pymoo, name, **suites.CLASSIC.get(name, {}))
        ends = results.ends(name, make)

        def run(solver, seed, make=make, ends=ends, budget=budget):
            problem = make()
            problem.budget = budget
            return round(suites.share(solvers[solver](problem, seed), *ends), 6)

        shares = [
            [
                results.get(f"last {name} {each} {seed}", partial(run, each, seed), each == "jaxga")
                for seed in seeds
            ]
            for each in solvers
        ]
        print(f"{name:14}" + "".join(f"{np.mean(x):11.4f} ± {np.std(x):.4f}" for x in shares))
