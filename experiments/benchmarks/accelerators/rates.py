"""Times jaxga beside evosax on the device that JAX finds, in about five minutes at most.

    pip install . evosax "jax[cuda13]"
    python -m experiments.benchmarks.accelerators.rates [--trials N] [NAME]...

Every contestant is `jax.jit(jax.vmap(trial))`, as a user would write it, with XLA's default
options. They take turns, so a machine whose speed drifts affects them all alike. For one CPU core,
put `taskset -c 0` before the command.
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from statistics import median

import jax
from jax import Array

from jaxga.experiments._harness import Table

from .contestants import DIM, EVOSAX, OURS, contestant, rastrigin, sphere

_BASELINE = "evosax-SimpleGA"
_USUAL = ("evosax-CMA-ES", "CHC", "MGG", "EMGG", "DPMBGA", "ES", "Portfolio-wide")
_BUDGET = 100_000
_ROUNDS = 7
_SECONDS_OF_ROUNDS = 40  # For each function. No round starts after this.


def measure(
    names: Sequence[str], f: Callable[[Array], Array], trials: int
) -> dict[str, list[float]]:
    """Returns each contestant's evaluations a second, for every round."""
    keys, programs = jax.random.split(jax.random.key(0), trials), {}
    for name in names:
        print(f"compiling {name} for {f.__name__}", file=sys.stderr)
        trial, _, evaluations = contestant(name, f, _BUDGET)
        programs[name] = jax.jit(jax.vmap(trial)).lower(keys).compile(), evaluations
    rates: dict[str, list[float]] = {name: [] for name in names}
    deadline = time.perf_counter() + _SECONDS_OF_ROUNDS
    for _ in range(_ROUNDS):
        for name, (program, evaluations) in programs.items():
            started = time.perf_counter()
            program(keys).block_until_ready()
            rates[name].append(trials * evaluations / (time.perf_counter() - started))
        if time.perf_counter() > deadline:
            break
    return rates


def _columns(rates: Sequence[float], baseline: Sequence[float]) -> list[str]:
    ratios = [own / other for own, other in zip(rates, baseline, strict=True)]
    return [f"{median(rates) / 1e6:.2f}", f"{median(ratios):.2f}"]


def main() -> None:
    known = [name for name in (*EVOSAX, *OURS) if name != _BASELINE]
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.accelerators.rates")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}")
    parser.add_argument("--trials", type=int, help="default: 1024, or 16 on a CPU")
    args = parser.parse_args()
    if unknown := set(args.names) - {*known, _BASELINE}:
        parser.error(f"unknown {', '.join(sorted(unknown))}: choose from {', '.join(known)}")
    if args.trials is not None and args.trials < 1:
        parser.error("--trials must be at least 1")
    if find_spec("evosax") is None:
        parser.error("evosax is missing: run pip install evosax")
    device = jax.devices()[0]
    trials = args.trials or (16 if device.platform == "cpu" else 1024)
    names = list(dict.fromkeys([_BASELINE, *(args.names or _USUAL)]))
    studies = [measure(names, f, trials) for f in (sphere, rastrigin)]
    rows = [
        [name, *(text for rates in studies for text in _columns(rates[name], rates[_BASELINE]))]
        for name in names
    ]
    title = f"Millions of evaluations a second on {device.device_kind}, JAX {jax.__version__}"
    note = (
        f"{trials} trials of {_BUDGET:,} evaluations in {DIM} variables and float32. Medians of "
        f"up to {_ROUNDS} rounds, without compiling."
    )
    Table(title, ["", "sphere", "× SimpleGA", "Rastrigin", "× SimpleGA"], rows, [note]).show()


if __name__ == "__main__":
    main()
