"""Times what `jaxga.minimize` costs apart from the objective.

    python experiments/benchmarks/overhead.py [--repeats N] [--cpu-time] [--only-start]

It prints the time from starting Python to a result, on a first run and on one that finds its
programs on disk, and the cost for each evaluation of a host objective, all in turns with SciPy's
`differential_evolution`; and the fixed cost of a call.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from statistics import median

import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxga

FIRST_CALL = """
from {} as solve
rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
assert solve(rosenbrock, [(-5, 5)] * 2, seed=0).fun < 1e-8
"""
FIRST_CALLERS = ("jaxga import minimize", "scipy.optimize import differential_evolution")
EVALUATIONS = 20_000


def cpu_time():
    """The seconds of all threads and children, which other work on the machine disturbs less."""
    return time.process_time() + os.times().children_user + os.times().children_system


def timed(clock, call, *args, **kwargs):
    started = clock()
    result = call(*args, **kwargs)
    return clock() - started, result


def summary(values):
    return f"{median(values):.1f} ({min(values):.1f} to {max(values):.1f})"


def process_seconds(clock, caller, **settings):
    # Bytecode is kept, as it is for an installed package, and JAX's own cache is not.
    dropped = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR", "JAXGA_CACHE")
    env = {name: value for name, value in os.environ.items() if name not in dropped} | settings
    command = [sys.executable, "-c", FIRST_CALL.format(caller)]
    return timed(clock, subprocess.run, command, env=env, check=True)[0]


def start_seconds(clock):
    """The seconds of our first run, of our second, and of SciPy's."""
    callers = FIRST_CALLERS[0], *FIRST_CALLERS
    with tempfile.TemporaryDirectory() as empty:
        return [process_seconds(clock, each, JAXGA_CACHE_DIR=empty) for each in callers]


def later_call_milliseconds(clock):
    """The first batch meets this target, so nearly all the time is fixed cost."""
    return 1e3 * timed(clock, jaxga.minimize, lambda x: x @ x, [(-5, 5)] * 2, seed=0, target=1e9)[0]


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


def microseconds_each(clock, search, dim):
    seconds, calls = timed(clock, search, dim)
    return 1e6 * seconds / calls


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    parser.add_argument("--only-start", action="store_true", help="time only whole processes")
    flags = parser.parse_args()
    repeats, clock = range(flags.repeats), cpu_time if flags.cpu_time else time.perf_counter
    print("CPU" if flags.cpu_time else "Wall", "times: median (least to most)")
    start_seconds(clock)  # This writes the bytecode.
    *own, peer = np.array([start_seconds(clock) for _ in repeats]).T
    for name, seconds in zip(("First", "Second"), own, strict=True):
        print(
            f"{name} run, from starting Python, on JAX {jax.__version__}: {summary(seconds)} s, "
            f"SciPy {summary(peer)} s, ratio {median(seconds) / median(peer):.1f}",
            flush=True,
        )
    if flags.only_start:
        return
    later = [later_call_milliseconds(clock) for _ in range(1 + flags.repeats)][1:]
    print(f"Fixed cost of a later call: {summary(later)} ms")
    for dim in (2, 10, 30):
        ours(dim)
        searches = (ours, scipys, objective_alone)
        times = np.array(
            [[microseconds_each(clock, each, dim) for each in searches] for _ in repeats]
        )
        own, peer = (times[:, :2] - times[:, 2:]).T
        print(
            f"Host overhead in {dim} variables: {summary(own)} µs an evaluation, "
            f"SciPy {summary(peer)} µs, ratio {median(own) / median(peer):.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
