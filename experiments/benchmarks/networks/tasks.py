"""Networks to train: a regression of any width, and a policy that balances a pole on a cart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

INPUTS = 8
EPISODE_STEPS = 500


class Task(NamedTuple):
    """What an optimiser is given, and how its answer is judged."""

    init: Callable[[Array], Any]  # A key gives the first weights.
    loss: Callable[[Array, Any], Array]  # All the candidates of a batch share the key.
    score: Callable[[Any], Array]


class Network(nn.Module):
    """Layers of tanh units, and one linear output."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for width in self.widths:
            x = nn.tanh(nn.Dense(width)(x))
        return nn.Dense(1)(x)[..., 0]


def regression(width: int, rows: int) -> Task:
    """The mean squared error of two hidden layers on a smooth function of 8 inputs."""
    x = np.random.default_rng(0).normal(size=(rows, INPUTS)).astype(np.float32)
    y = np.sin(2 * x[:, 0]) + np.tanh(x[:, 1] * x[:, 2]) + 0.3 * x[:, 3:].sum(axis=1)
    network = Network((width, width))

    def error(weights: Any) -> Array:
        return jnp.mean((network.apply(weights, x) - y) ** 2)

    return Task(lambda key: network.init(key, x), lambda _, weights: error(weights), error)


def bowl(width: int) -> Task:
    """The regression's weights under a loss that costs almost nothing: their sum of squares."""

    def squares(weights: Any) -> Array:
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(weights))

    return Task(regression(width, 1).init, lambda _, weights: squares(weights), squares)


def cart_pole() -> Task:
    """Each candidate plays 4 episodes. The answer's score is its mean length over 100 new ones."""
    policy = Network((16,))

    def episode(weights: Any, start: Array) -> Array:
        def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            state, upright = carry
            state = _pushed(state, jnp.where(policy.apply(weights, state) > 0, 10.0, -10.0))
            upright &= (abs(state[0]) < 2.4) & (abs(state[2]) < np.radians(12))
            return (state, upright), upright

        return jax.lax.scan(step, (start, jnp.bool_(True)), length=EPISODE_STEPS)[1].sum()

    def mean_length(key: Array, weights: Any, episodes: int) -> Array:
        starts = jax.random.uniform(key, (episodes, 4), minval=-0.05, maxval=0.05)
        return jax.vmap(episode, (None, 0))(weights, starts).mean()

    return Task(
        init=lambda key: policy.init(key, jnp.zeros(4)),
        loss=lambda key, weights: -mean_length(key, weights, 4),
        score=lambda weights: mean_length(jax.random.key(1), weights, 100),
    )


def _pushed(state: Array, force: Array) -> Array:
    """Returns the cart's place and speed, and the pole's angle and spin, 0.02 seconds later."""
    _, speed, angle, spin = state
    gravity, pole_mass, total_mass, half_length = 9.8, 0.1, 1.1, 0.5
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (force + pole_mass * half_length * spin**2 * sin) / total_mass
    inertia = half_length * (4 / 3 - pole_mass * cos**2 / total_mass)
    turning = (gravity * sin - cos * push) / inertia
    acceleration = push - pole_mass * half_length * turning * cos / total_mass
    return state + 0.02 * jnp.stack([speed, acceleration, spin, turning])
