"""Runs evosax beside jaxga, to check what docs/migrating.md says about the two."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import CMA_ES, Open_ES

import jaxga

KEY = jax.random.key(0)
WEIGHTS = {"bias": jnp.array([0.5]), "kernel": jnp.array([[1.0, -1.0], [0.0, 2.0]])}
SPACE = jaxga.spaces.Bounded(-9, 9, like=WEIGHTS)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def loss(weights):
    return jnp.sum((weights["kernel"] - weights["bias"][0] ** 2) ** 2)


def test_open_es_takes_the_same_steps_from_the_same_samples():
    ours = jaxga.OpenES(SPACE, batch_size=8, sigma=0.1, optimizer=optax.sgd(0.05, momentum=0.9))
    theirs = Open_ES(8, WEIGHTS, optimizer=ours.optimizer, std_schedule=lambda step: 0.1)
    params = theirs.default_params
    state = ours.init(KEY)  # With x0, the first point asked would be x0 and not half of a pair.
    start, other = state.mean, theirs.init(KEY, state.mean, params)
    for _ in range(5):
        x, state = ours.ask(KEY, state)
        fitness = jax.vmap(loss)(x)
        state = ours.tell(KEY, state, fitness)
        other, _ = theirs.tell(KEY, x, fitness, other, params)
    assert abs(flat(state.mean) - flat(start)).max() > 0.5
    np.testing.assert_allclose(flat(state.mean), flat(theirs.get_mean(other)), atol=1e-4)
    np.testing.assert_array_equal(flat(state.best_x), other.best_solution)
    assert state.nit == other.generation_counter == 5


def test_the_defaults_of_evosax_are_as_described():
    theirs = Open_ES(8, WEIGHTS)
    assert theirs.std_schedule(0) == CMA_ES(8, WEIGHTS).default_params.std_init == 1
    gradient = jnp.array([1.0, 10.0])
    moves, _ = theirs.optimizer.update(gradient, theirs.optimizer.init(gradient))
    np.testing.assert_allclose(moves[1], 10 * moves[0], rtol=1e-6)  # Adam's would be equal.
