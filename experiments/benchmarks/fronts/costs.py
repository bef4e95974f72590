"""The speed of `NSGA2` beside pygmo's, and its memory. Each needs a process of its own."""

import os
import resource
import sys
import time

import numpy as np

DIM = 30
GENERATIONS = {100: (1000, 200), 2000: (100, 10)}  # By members: ours, and pygmo's.
REPEATS = 3


def speed():
    """Prints evaluations a second on ZDT1 on one core, without compiling: the best of three."""
    if hasattr(os, "sched_setaffinity"):  # Before JAX starts its threads.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax
    import jax.numpy as jnp
    import pygmo

    import jaxga

    def zdt1(x):
        g = 1 + 9 * x[1:].mean()
        return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])

    def ours(members, generations):
        algo = jaxga.NSGA2(jaxga.spaces.Bounded([0] * DIM, [1] * DIM), population_size=members)
        result = jaxga.run(algo, zdt1, jax.random.key(0), max_evals=members * generations)
        return int(result.nfev)

    def theirs(members, generations):
        population = pygmo.population(pygmo.zdt(1, DIM), members, seed=0)
        algo = pygmo.algorithm(pygmo.nsga2(generations, seed=0))
        return algo.evolve(population).problem.get_fevals()

    def rate(solver, *settings):
        rates = []
        for _ in range(REPEATS):
            began = time.perf_counter()
            rates.append(solver(*settings) / (time.perf_counter() - began))
        return max(rates)

    for members, (long, short) in GENERATIONS.items():
        ours(members, long)
        fast, slow = rate(ours, members, long), rate(theirs, members, short)
        print(f"{members:5} members: {fast:,.0f}/s, pygmo {slow:,.0f}/s, {fast / slow:.1f} times")


def memory():
    """Prints the peak memory of this whole process, for 20,000 members and three objectives."""
    import jax
    import jax.numpy as jnp

    import jaxga

    def dtlz2(x):
        (cos_a, cos_b), (sin_a, sin_b) = jnp.cos(np.pi / 2 * x[:2]), jnp.sin(np.pi / 2 * x[:2])
        return (1 + ((x[2:] - 0.5) ** 2).sum()) * jnp.stack([cos_a * cos_b, cos_a * sin_b, sin_a])

    algo = jaxga.NSGA2(jaxga.spaces.Bounded([0] * DIM, [1] * DIM), 3, population_size=20_000)
    result = jaxga.run(algo, dtlz2, jax.random.key(0), max_evals=40_000)
    on_front = int(result.on_front.sum())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"20,000 members, {on_front:,} on the front: {gigabytes:.2f} GB at the peak")
