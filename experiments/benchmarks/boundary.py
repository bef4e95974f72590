"""Which space suits which optimum: one algorithm on its defaults, in every space.

python experiments/benchmarks/boundary.py [--algorithm CHC] [--trials 20] [--max-evals 300000]
"""

import argparse
from functools import partial

import jax
import numpy as np

import jaxga
from jaxga import problems, spaces
from jaxga.experiments._harness import Table

DIM = 10
TARGET = 0.1  # Below every local minimum of both functions.
SPACES = {
    **{rule: partial(spaces.Bounded, repair=rule) for rule in ("clip", "reflect", "resample")},
    "Torus": spaces.Torus,
    "Quotient": spaces.Quotient,
    "Extended": spaces.Extended,
}
# Each function, and half the width of its box.
PROBLEMS = {
    **{
        f"Rastrigin at {place}": (problems.shifted(problems.rastrigin, np.full(DIM, place)), 5)
        for place in (0.0, 2.5, 4.5, 5.0)
    },
    "Schwefel at 421": (problems.schwefel, 512),
}


def summary(result: jaxga.Result) -> str:
    solved = np.asarray(result.success)
    cost = f" ({np.median(result.nfev[solved]) / 1000:.0f}k)" if solved.any() else ""
    return f"{solved.sum()}{cost}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--algorithm", choices=("CHC", "MGG", "GA"), default="CHC")
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--max-evals", type=int, default=300_000)
    args = parser.parse_args()
    keys, rows = jax.random.split(jax.random.key(0), args.trials), []
    for name, (f, half) in PROBLEMS.items():
        algos = [getattr(jaxga, args.algorithm)(s([-half] * DIM, half)) for s in SPACES.values()]
        run = partial(jaxga.run_trials, max_evals=args.max_evals, target=TARGET)
        rows.append([name, *(summary(run(algo, f, keys)) for algo in algos)])
    notes = [
        f"Each has {DIM} variables, and its optimum at the given value in every one. Rastrigin's "
        "box is ±5, and Schwefel's ±512.",
        f"A trial succeeds at f ≤ {TARGET} within {args.max_evals:,} evaluations.",
        "clip, reflect and resample are Bounded, with that repair rule.",
    ]
    title = f"{args.algorithm}: trials solved of {args.trials} (their median evaluations)"
    Table(title, ["function", *SPACES], rows, notes).show()


if __name__ == "__main__":
    main()
