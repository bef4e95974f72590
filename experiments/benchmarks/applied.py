"""Solves two problems with known optima through `jaxga.minimize`, with its default settings.

python experiments/benchmarks/applied.py [--seeds N] [--host]
"""

import argparse
import math

import jax.numpy as jnp
import numpy as np

import jaxga

BUDGET = 100_000
TOLERANCE = 1e-5
CHARGES = 12
PAIRS = np.triu_indices(CHARGES, 1)


def thomson(xp):
    """The energy of 12 unit charges on a sphere, from their polar angles and azimuths."""

    def energy(x):
        polar, azimuth = x[:CHARGES], x[CHARGES:]
        ring = xp.sin(polar)
        places = xp.stack([ring * xp.cos(azimuth), ring * xp.sin(azimuth), xp.cos(polar)], axis=1)
        return xp.sum(1 / xp.linalg.norm(places[PAIRS[0]] - places[PAIRS[1]], axis=1))

    bounds = [(0, math.pi)] * CHARGES + [(0, 2 * math.pi)] * CHARGES
    return 49.165253, {"f": energy, "bounds": bounds}


def pressure_vessel(xp):
    """The cost of a cylindrical tank whose plates come in sixteenths of an inch."""

    def cost(x):
        shell, head, radius, length = x
        return (
            0.6224 * shell * radius * length
            + 1.7781 * head * radius**2
            + 3.1661 * shell**2 * length
            + 19.84 * shell**2 * radius
        )

    def limits(x):
        shell, head, radius, length = x
        volume = xp.pi * radius**2 * (length + 4 / 3 * radius)
        return xp.array([0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume])

    bounds = [(0.0625, 6.1875)] * 2 + [(10, 200)] * 2
    step = [0.0625, 0.0625, 0, 0]
    return 6059.714, {"f": cost, "bounds": bounds, "step": step, "constraints": limits}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--host", action="store_true", help="write the problems with NumPy")
    flags = parser.parse_args()
    for problem in (thomson, pressure_vessel):
        optimum, settings = problem(np if flags.host else jnp)
        results = [
            jaxga.minimize(**settings, seed=seed, max_evals=BUDGET, jit=not flags.host)
            for seed in range(flags.seeds)
        ]
        solved = sum(r.success and abs(r.fun / optimum - 1) <= TOLERANCE for r in results)
        print(f"{problem.__name__}: {solved} of {flags.seeds} within {TOLERANCE:g} of {optimum}")
        print("  " + " ".join(f"{result.fun:.6f}" for result in results), flush=True)


if __name__ == "__main__":
    main()
