"""The search for a noisy f, where `minimize` does not show it: any points, and many variables."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga._engine.records import Score
from jaxga.algorithms.noisy import algorithm_for

KEY = jax.random.key(0)


def test_it_learns_from_late_shuffled_and_foreign_points_between_padding():
    space = jaxga.spaces.Bounded([-5, 0, 2], [5, 6, 2], periodic=[False, True, False])
    algo, rng = algorithm_for(space, 4), np.random.default_rng(0)

    def true(x):  # Its least point is beside a wall, and on the seam of the periodic variable.
        return (x[..., 0] - 4.8) ** 2 + 2 - 2 * np.cos(x[..., 1] * np.pi / 3)

    @jax.jit
    def step(key, search, genes, values, known):
        key, own = jax.random.split(key)
        fitness = jnp.where(known, values, jnp.inf)
        search = algo._learn(own, search, genes, fitness, Score(values, known=known))
        return key, *algo.propose(own, search), algo.mean_genes(search)

    key, search, waiting = KEY, jax.jit(algo.start)(KEY), []
    for _ in range(500):
        told = [waiting.pop(rng.integers(len(waiting))) for _ in range(4) if len(waiting) > 12]
        if told and rng.random() < 0.1:
            told[0] = rng.uniform(space.lower, space.upper)
        genes = np.array([*told, *[space.lower] * (4 - len(told))], np.float32)
        known = np.arange(4) < len(told)
        values = np.where(known, true(genes) + 0.1 * rng.normal(size=4), -100).astype(np.float32)
        key, asked, search, mean = step(key, search, genes, values, known)
        assert not any((row == other).all() for row in np.asarray(asked) for other in waiting)
        waiting += list(np.asarray(asked))
    assert true(np.asarray(mean)) < 0.005
    assert mean[2] == 2


def test_many_variables_average_the_noise_out_from_the_best_row_of_x0():
    def true(x):
        return jnp.sum((x - 0.1) ** 2)

    algo = algorithm_for(jaxga.spaces.Bounded([-5] * 120, 5))
    f = jaxga.Noisy(lambda key, x: true(x) + 0.1 * jax.random.normal(key))
    x0 = np.stack([np.full(120, 3.0), np.zeros(120)])
    result = jaxga.run(algo, f, KEY, max_evals=20_000, x0=x0)
    assert true(result.state.mean) < min(0.05, true(result.x))
