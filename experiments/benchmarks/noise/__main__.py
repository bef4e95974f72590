"""How good the point of `minimize(noisy=True)` is, and how honest its value.

    python -m experiments.benchmarks.noise [sbox] [noiseless] [epidemic] [cart-pole] [--no-rivals]

Every figure counts calls, so it holds on any machine.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

from . import problems, solvers

TARGETS = np.logspace(2, -8, 51)
FUNCTIONS = range(1, 25)


def noisy_sbox(options: argparse.Namespace) -> None:
    """A round gives each noise to a third of the functions. In three rounds, all pairs have met."""
    scores: dict[str, list[float]] = {}
    covered = []
    for turn in range(options.rounds):
        for function in FUNCTIONS:
            noise = problems.NOISES[(function + turn) % 3]
            problem = problems.sbox(function, options.instance, 5, noise)
            seed = options.seed + 100 * turn + function
            result = solvers.minimized(problem, 5000, seed)
            points = {"jaxga": result.x}
            if noise == "additive":
                covered.append(abs(result.fun - problem.true(result.x)) <= 2 * result.stderr)
            if options.rivals and turn < 3:
                (points["pycma, 8 times the population"],) = solvers.with_pycma(
                    problem, 5000, range(seed, seed + 1), larger=8
                )
            for name, x in points.items():
                scores.setdefault(name, []).append(np.mean(problem.true(x) <= TARGETS))
    for name, own in scores.items():
        _show(f"Noisy SBOX, {name}", np.reshape(own, (-1, len(FUNCTIONS))))
    print(f"Within two stderr under normal noise: {sum(covered)} of {len(covered)} runs")


def noiseless_sbox(options: argparse.Namespace) -> None:
    scores = []
    for function in FUNCTIONS:
        problem = problems.sbox(function, options.instance, 10, None)
        result = solvers.minimized(problem, 100_000, options.seed + function, target=TARGETS[-1])
        scores.append(np.mean(problem.true(result.x) <= TARGETS))
    _show("Noiseless SBOX", np.array([scores]))


def contest(name: str, problem: problems.Problem, budget: int, options: argparse.Namespace) -> None:
    entrants: dict[str, Callable] = {"jaxga": solvers.with_jaxga}
    if options.rivals:
        entrants["pycma"] = solvers.with_pycma
        for strategy in solvers.STRATEGIES:
            entrants[f"evosax {strategy}"] = partial(solvers.with_evosax, name=strategy)
    seeds = range(options.seed, options.seed + options.seeds)
    print(f"{name}, {budget:,} calls: the true value over {len(seeds)} seeds")
    for entrant, solver in entrants.items():
        values = [problem.true(x) for x in solver(problem, budget, seeds)]
        error = np.std(values, ddof=1) / np.sqrt(len(values))
        mean, median = np.mean(values), np.median(values)
        print(f"  {entrant:20} mean {mean:.2f} ± {error:.2f}, median {median:.2f}", flush=True)


def epidemic(options: argparse.Namespace) -> None:
    contest("Epidemic", problems.epidemic(), 300, options)


def cart_pole(options: argparse.Namespace) -> None:
    contest("Cart-pole, 4 weights", problems.cart_pole(0), 1000, options)
    contest("Cart-pole, 40 weights", problems.cart_pole(8), 3000, options)


def _show(name: str, scores: np.ndarray) -> None:
    print(f"{name}: {scores.mean():.3f}; by round {scores.mean(axis=1).round(3)}")
    print("  by function", *(f"{score:.2f}" for score in scores.mean(axis=0)), flush=True)


def main() -> None:
    parts = {
        "sbox": noisy_sbox,
        "noiseless": noiseless_sbox,
        "epidemic": epidemic,
        "cart-pole": cart_pole,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; the default is all")
    parser.add_argument("--no-rivals", dest="rivals", action="store_false")
    parser.add_argument("--instance", type=int, default=1, help="of SBOX; tune on 11 and up")
    parser.add_argument("--rounds", type=int, default=6, help="of noisy SBOX")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=20, help="for the epidemic and the cart-pole")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    for part in options.parts or parts:
        parts[part](options)


if __name__ == "__main__":
    main()
