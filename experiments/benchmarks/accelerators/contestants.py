"""One trial of each algorithm, ours and evosax's, as a function that maps a key to a best value."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxga
from jaxga.spaces import Bounded, Extended, Quotient, Torus

DIM = 20
BATCH = 200  # For every algorithm whose default does not follow from its paper or from DIM.
WIDE_BATCH = 1024
BOX = np.full(DIM, -5.12, np.float32), np.full(DIM, 5.12, np.float32)


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * np.pi * x)))


OURS: dict[str, Callable[[], jaxga.Algorithm]] = {
    "CHC": lambda: jaxga.CHC(Quotient(*BOX)),
    "CHC-Extended": lambda: jaxga.CHC(Extended(*BOX)),
    "MGG": lambda: jaxga.MGG(Torus(*BOX), children=BATCH),
    "GA": lambda: jaxga.GA(Bounded(*BOX)),
    "EMGG": lambda: jaxga.EMGG(Bounded(*BOX)),
    "JGG": lambda: jaxga.JGG(Bounded(*BOX)),
    "G3": lambda: jaxga.G3(Bounded(*BOX)),
    "DPMBGA": lambda: jaxga.DPMBGA(Bounded(*BOX)),
    "DE": lambda: jaxga.DE(Bounded(*BOX)),
    "ES": lambda: jaxga.ES(Bounded(*BOX), batch_size=BATCH),
    "OpenES": lambda: jaxga.OpenES(Bounded(*BOX), batch_size=BATCH),
    "Portfolio": lambda: jaxga.Portfolio(Bounded(*BOX)),
    "Portfolio-wide": lambda: jaxga.Portfolio(Bounded(*BOX), batch_size=WIDE_BATCH),
    "NSGA2": lambda: jaxga.NSGA2(Bounded(*BOX), objectives=2, population_size=BATCH),
    "NSGA2-3": lambda: jaxga.NSGA2(Bounded(*BOX), objectives=3, population_size=BATCH),
}
EVOSAX = {"evosax-SimpleGA": "SimpleGA", "evosax-CMA-ES": "CMA_ES"}


class Contestant(NamedTuple):
    trial: Callable[[Array], Array]
    batch: int
    evaluations: int


def contestant(name: str, f: Callable[[Array], Array], budget: int) -> Contestant:
    """Returns a trial that takes as many whole steps as `budget` calls of f allow."""
    if name in EVOSAX:
        steps = budget // BATCH
        return Contestant(_evosax_trial(EVOSAX[name], f, steps), BATCH, steps * BATCH)
    algo = OURS[name]()
    calls = budget - budget % algo.batch_size

    def shifted(x: Array) -> Array:
        return jnp.stack([f(x - shift) for shift in range(algo._objectives or 1)])

    def trial(key: Array) -> Array:
        if algo._objectives is None:
            return jaxga.run(algo, f, key, max_evals=calls).fun
        return jaxga.run(algo, shifted, key, max_evals=calls).fun.min()

    return Contestant(trial, algo.batch_size, calls)


def _evosax_trial(name: str, f: Callable[[Array], Array], steps: int) -> Callable[[Array], Array]:
    """evosax at its fastest: a `scan` with no stop to test. It has no bounds, so we clip."""
    from evosax import algorithms

    algo = getattr(algorithms, name)(population_size=BATCH, solution=jnp.zeros(DIM))
    params = algo.default_params

    def generation(state: object, keys: Array) -> tuple[object, None]:
        asked, state = algo.ask(keys[0], state, params)
        points = asked.clip(*BOX)
        state, _ = algo.tell(keys[1], points, jax.vmap(f)(points), state, params)
        return state, None

    def trial(key: Array) -> Array:
        keys = jax.random.split(key, (steps + 1, 2))
        members = jax.random.uniform(keys[0, 0], (BATCH, DIM), np.float32, *BOX)
        if name == "CMA_ES":
            state = algo.init(keys[0, 1], members[0], params)
        else:
            state = algo.init(keys[0, 1], members, jax.vmap(f)(members), params)
        return jax.lax.scan(generation, state, keys[1:])[0].best_fitness

    return trial
