"""Times what `jaxga.minimize` costs apart from the objective.

    python experiments/benchmarks/overhead.py [--repeats N]

It prints the time from starting Python to a first result, the fixed cost of a later call, and the
cost for each evaluation of a host objective, in turns with SciPy's `differential_evolution`.
"""

import argparse
import os
import subprocess
import sys
import time
from statistics import median

import numpy as np
from scipy.optimize import differential_evolution

import jaxga

FIRST_CALL = """
import jaxga
rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
assert jaxga.minimize(rosenbrock, [(-5, 5)] * 2, seed=0).fun < 1e-8
"""
EVALUATIONS = 20_000


def timed(call, *args, **kwargs):
    started = time.perf_counter()
    result = call(*args, **kwargs)
    return time.perf_counter() - started, result


def summary(values):
    return f"{median(values):.1f} ({min(values):.1f} to {max(values):.1f})"


def first_call_seconds():
    no_cache = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return timed(subprocess.run, [sys.executable, "-c", FIRST_CALL], env=no_cache, check=True)[0]


def later_call_milliseconds():
    """The first batch meets this target, so nearly all the time is fixed cost."""
    return 1e3 * timed(jaxga.minimize, lambda x: x @ x, [(-5, 5)] * 2, seed=0, target=1e9)[0]


def sphere(x):
    return float(x @ x)


def ours(dim):
    bounds = [(-5, 5)] * dim
    return jaxga.minimize(sphere, bounds, seed=0, max_evals=EVALUATIONS, progress=False).nfev


def scipys(dim):
    # It stops when all members are equal, so its runs on small problems are repeated.
    calls, generations = 0, EVALUATIONS // (15 * dim)
    while calls < EVALUATIONS:
        calls += differential_evolution(
            sphere, [(-5, 5)] * dim, rng=0, maxiter=generations, tol=0, polish=False
        ).nfev
    return calls


def objective_alone(dim):
    return len([sphere(x) for x in np.ones((EVALUATIONS, dim))])


def microseconds_each(search, dim):
    seconds, calls = timed(search, dim)
    return 1e6 * seconds / calls


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = range(parser.parse_args().repeats)
    print("Wall times: median (least to most)")
    print(
        "First call, from starting Python:", summary([first_call_seconds() for _ in repeats]), "s"
    )
    later_call_milliseconds()
    print(
        "Fixed cost of a later call:", summary([later_call_milliseconds() for _ in repeats]), "ms"
    )
    for dim in (2, 10, 30):
        ours(dim)
        searches = (ours, scipys, objective_alone)
        times = np.array([[microseconds_each(each, dim) for each in searches] for _ in repeats])
        own, peer = (times[:, :2] - times[:, 2:]).T
        print(
            f"Host overhead in {dim} variables: {summary(own)} µs an evaluation, "
            f"SciPy {summary(peer)} µs, ratio {median(own) / median(peer):.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
