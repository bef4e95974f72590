"""Noisy problems. Each scores rows of points, and knows the true value that a solver never sees."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

NOISES = ("additive", "proportional", "wild")


class Problem(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    true: Callable[[np.ndarray], float]


def sbox(function: int, instance: int, dim: int, noise: str | None) -> Problem:
    """The excess over an SBOX function's optimum, under one of `NOISES` or none."""
    import ioh

    f = ioh.get_problem(function, instance, dim, ioh.ProblemClass.SBOX)

    def excess(rows: np.ndarray) -> np.ndarray:
        return np.array(f(rows.tolist())) - f.optimum.y

    def draw(rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        values, (one, other) = excess(rows), rng.normal(size=(2, len(rows)))
        if noise == "additive":
            return values + one
        if noise == "proportional":
            return values * np.exp(0.5 * one) + 0.01 * other
        if noise == "wild":
            wild = (rng.random(len(rows)) < 0.05) * 10 * rng.standard_cauchy(len(rows))
            return values + 0.1 * one + wild
        return values

    return Problem(np.full(dim, -5.0), np.full(dim, 5.0), draw, lambda x: excess(x[None])[0])


def epidemic() -> Problem:
    """Fits the rates of infection, onset, recovery and reporting to one outbreak's daily cases.

    The model is a binomial SEIR chain for 2,000 people over 60 days. A call simulates it once, and
    returns the root mean square error. The true value is the mean of 2,000 calls.
    """

    def cases(rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        infection, onset, recovery, reporting = rows.T
        susceptible, exposed, ill = (np.full(len(rows), count) for count in (1990, 0, 10))
        days = []
        for _ in range(60):
            chances = -np.expm1([-infection * ill / 2000, -onset, -recovery])
            caught, fell_ill, recovered = rng.binomial([susceptible, exposed, ill], chances)
            susceptible, exposed = susceptible - caught, exposed + caught - fell_ill
            ill = ill + fell_ill - recovered
            days.append(fell_ill)
        return rng.binomial(days, reporting).T

    observed = cases(np.random.default_rng(0), np.array([[0.7, 0.3, 0.2, 0.6]]))

    def draw(rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean((cases(rng, rows) - observed) ** 2, axis=1))

    return _judged_by_draws(np.array([0.05, 0.05, 0.02, 0.1]), np.array([2.0, 1, 1, 1]), draw, 2000)


def cart_pole(hidden: int) -> Problem:
    """A policy, linear or with so many tanh units, loses the steps of 200 that the pole is down.

    A call plays one episode from a start so far off balance that some cannot be saved. The true
    value is the mean of 1,024 calls.
    """
    dim = 5 * hidden or 4

    def episode(weights: jax.Array, start: jax.Array) -> jax.Array:
        def step(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, jax.Array]:
            state, upright = carry
            inputs = state / np.array([2.4, 2, 0.21, 2], np.float32)
            if hidden:
                units = jnp.tanh(weights[hidden:].reshape(hidden, 4) @ inputs)
                push = weights[:hidden] @ units
            else:
                push = weights @ inputs
            state = _pushed(state, jnp.where(push > 0, 10.0, -10.0))
            upright &= (abs(state[0]) < 2.4) & (abs(state[2]) < 0.21)
            return (state, upright), ~upright

        return jax.lax.scan(step, (start, jnp.bool_(True)), length=200)[1].sum()

    episodes = jax.jit(jax.vmap(episode))

    def draw(rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        padded = np.resize(rows, (-(-len(rows) // 32) * 32, dim)).astype(np.float32)
        starts = rng.uniform(-1, 1, (len(padded), 4)) * [1.5, 1.0, 0.15, 1.0]
        return np.asarray(episodes(padded, starts.astype(np.float32)), float)[: len(rows)]

    return _judged_by_draws(np.full(dim, -2.0), np.full(dim, 2.0), draw, 1024)


def _pushed(state: jax.Array, force: jax.Array) -> jax.Array:
    """Moves the cart and the pole on by 0.02 seconds (Barto, Sutton and Anderson, 1983)."""
    sin, cos = jnp.sin(state[2]), jnp.cos(state[2])
    push = (force + 0.05 * state[3] ** 2 * sin) / 1.1
    turning = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - cos**2 / 11))
    return state + 0.02 * jnp.stack([state[1], push - turning * cos / 22, state[3], turning])


def _judged_by_draws(lower: np.ndarray, upper: np.ndarray, draw: Callable, count: int) -> Problem:
    def true(x: np.ndarray) -> float:
        return draw(np.random.default_rng(1), np.tile(x, (count, 1))).mean()

    return Problem(lower, upper, draw, true)
