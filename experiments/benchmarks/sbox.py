"""Compare `jaxga.minimize` with its peers on the 24 SBOX functions of `ioh`.

SBOX is the BBOB suite with strict bounds and optima spread over the whole box. A run
scores the share of 51 targets, log-spaced from 1e2 to 1e-8 above the optimum, that its
best value reaches. Every solver gets the same objective, box and budget, and is started
again on a new seed if it stops with budget left.

    python experiments/benchmarks/sbox.py [--solver NAME]... [--dim N] [--seed S]

Results are kept by setting and solver, so a rerun does only what is missing.
"""

import argparse
import json
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import ioh
import numpy as np

FORMAT = 1
RESULTS = Path(__file__).parents[1] / "results" / "sbox.json"
FUNCTIONS = range(1, 25)
TARGETS = np.logspace(2, -8, 51)
LOWER, UPPER = -5.0, 5.0


class Finished(Exception):
    """The budget is spent or the last target is reached."""


class Objective:
    """One SBOX function that keeps the score itself, so no solver reports its own."""

    def __init__(self, function, instance, dim, budget):
        self.problem = ioh.get_problem(function, instance, dim, ioh.ProblemClass.SBOX)
        self.optimum = self.problem.optimum.y
        self.dim, self.budget = dim, budget
        self.evaluations, self.error = 0, np.inf

    def __call__(self, points):
        """Evaluate rows, counting none beyond the budget."""
        points = np.asarray(points)[: self.budget - self.evaluations]
        values = np.asarray(self.problem(points.tolist()))
        self.evaluations += len(points)
        self.error = min(self.error, float(values.min() - self.optimum))
        if self.evaluations == self.budget or self.error <= TARGETS[-1]:
            raise Finished
        return values


def jaxga_auto(f, seed):
    """`jaxga.minimize` with its defaults."""
    import jaxga

    bounds = [(LOWER, UPPER)] * f.dim
    jaxga.minimize(f, bounds, seed=seed, max_evals=f.budget, jit=False, vectorized=True)


def ipop_cma_es(f, seed):
    """CMA-ES from uniform starts, doubling its population at each restart."""
    import cma

    rng = np.random.default_rng(seed)
    size = 4 + int(3 * np.log(f.dim))
    while True:
        options = {
            "bounds": [LOWER, UPPER],
            "popsize": size,
            "seed": int(rng.integers(1, 2**31)),
            "verbose": -9,
        }
        start = rng.uniform(LOWER, UPPER, f.dim)
        strategy = cma.CMAEvolutionStrategy(start, 0.2 * (UPPER - LOWER), options)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, f(points).tolist())
        size *= 2


def pygmo_sade(f, seed):
    """Self-adaptive DE with 5n members, run until its values agree to 1e-10."""
    import pygmo

    class Problem:
        def fitness(self, x):
            return f(x[None])

        def get_bounds(self):
            return [LOWER] * f.dim, [UPPER] * f.dim

    population = pygmo.population(Problem(), size=5 * f.dim, seed=seed)
    sade = pygmo.sade(gen=f.budget, ftol=1e-10, xtol=1e-12, seed=seed)
    pygmo.algorithm(sade).evolve(population)


def scipy_de(f, seed):
    """SciPy's default DE, with tolerances tight enough to reach the last target."""
    from scipy.optimize import differential_evolution

    differential_evolution(
        lambda x: f(x[None])[0],
        [(LOWER, UPPER)] * f.dim,
        maxiter=f.budget,
        tol=0,
        atol=1e-10,
        rng=seed,
    )


def pymoo_ga(f, seed):
    """The default GA of pymoo: 100 members, SBX and polynomial mutation."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Rows(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = f(x)

    problem = Rows(n_var=f.dim, n_obj=1, xl=LOWER, xu=UPPER)
    minimize(problem, GA(), ("n_eval", f.budget), seed=seed)


# Each solver with the distribution whose version is recorded.
SOLVERS = {
    "jaxga-auto": (jaxga_auto, "jax"),
    "ipop-cma-es": (ipop_cma_es, "cma"),
    "pygmo-sade": (pygmo_sade, "pygmo"),
    "scipy-de": (scipy_de, "scipy"),
    "pymoo-ga": (pymoo_ga, "pymoo"),
}


def final_error(solver, function, instance, setting):
    """Return how far above the optimum the solver's best value ends."""
    f = Objective(function, instance, setting["dim"], setting["budget"])
    seeds = np.random.default_rng([setting["seed"], function, instance])
    try:
        with warnings.catch_warnings(action="ignore"):
            while True:
                solver(f, int(seeds.integers(2**31)))
    except Finished:
        return f.error


def share(errors):
    """Return the mean share of the targets that these final errors reach."""
    return float(np.mean(np.asarray(errors)[..., None] <= TARGETS))


def measure(name, setting):
    """Run one solver on every function and instance."""
    solver, package = SOLVERS[name]
    errors = {}
    for function in FUNCTIONS:
        found = [final_error(solver, function, i, setting) for i in setting["instances"]]
        errors[f"f{function}"] = found
        print(f"{name} f{function}: {share(found):.2f}", file=sys.stderr, flush=True)
    return {
        "solver": name,
        "setting": setting,
        "versions": {p: version(p) for p in (package, "ioh")},
        "share": share(list(errors.values())),
        "errors": errors,
    }


def load(path):
    """Return the runs kept in a results file."""
    if not path.exists():
        return []
    stored = json.loads(path.read_text())
    if stored.get("format") != FORMAT:
        sys.exit(f"{path} is not in format {FORMAT}; name another file with --json")
    return stored["runs"]


def save(path, run):
    """Add a run to the results file, in place of an earlier one of its kind."""
    kind = (run["solver"], run["setting"])
    runs = [r for r in load(path) if (r["solver"], r["setting"]) != kind] + [run]
    lines = ",\n".join(json.dumps(r) for r in runs)
    partial = path.with_suffix(".partial")
    partial.write_text(f'{{"format": {FORMAT}, "runs": [\n{lines}\n]}}\n')
    partial.replace(path)


def print_table(runs):
    """Print the share of targets for each function and solver."""
    print(" " * 4 + "".join(f"{run['solver']:>13}" for run in runs))
    for row in (f"f{function}" for function in FUNCTIONS):
        print(f"{row:4}" + "".join(f"{share(r['errors'][row]):13.2f}" for r in runs))
    print("all " + "".join(f"{run['share']:13.3f}" for run in runs))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solver", action="append", choices=SOLVERS)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--budget", type=int, help="evaluations (default: 10,000 dim)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", type=Path, default=RESULTS, help="results file")
    parser.add_argument("--again", action="store_true", help="redo finished solvers")
    args = parser.parse_args()
    budget = 10_000 * args.dim if args.budget is None else args.budget
    if args.dim < 2 or budget < 1 or min(args.instances) < 1 or args.seed < 0:
        parser.error("need --dim >= 2, --budget >= 1, --instances >= 1 and --seed >= 0")
    setting = {
        "dim": args.dim,
        "instances": args.instances,
        "budget": budget,
        "seed": args.seed,
    }

    finished = {r["solver"]: r for r in load(args.json) if r["setting"] == setting}
    names = args.solver or list(SOLVERS)
    for name in names:
        if args.again or name not in finished:
            finished[name] = measure(name, setting)
            save(args.json, finished[name])
    print_table([finished[name] for name in names])


if __name__ == "__main__":
    main()
