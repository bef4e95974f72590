"""DE: what each strategy solves, its shrinking population, its restarts and its islands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.spaces import Bounded

KEY = jax.random.key(0)
DIM = 5
BOX = Bounded([-5] * DIM, [5] * DIM)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0].astype(np.float32)
STRETCH = np.geomspace(1, 30, DIM, dtype=np.float32)[:, None] * ROTATION


def bowl(x, matrix, ripple):
    z = matrix @ (x - 1)
    return jnp.sum(z**2 + ripple * jnp.sin(jnp.pi * z) ** 2)


def solve(algo, matrix=STRETCH, ripple=0.0, *, max_evals=20_000, target=1e-6):
    return jaxga.run(algo, bowl, KEY, args=(matrix, ripple), max_evals=max_evals, target=target)


def test_it_solves_a_rotated_bowl_and_raises_its_crossover_rate_there():
    result = solve(jaxga.DE(BOX))
    assert result.success
    sums, squares = result.state.search.memory
    assert squares[1] / sums[1] > 0.85  # It began at 0.8.


def test_blocks_are_quicker_where_variables_do_not_interact():
    problem = np.eye(DIM, dtype=np.float32), 20.0
    blocks, adaptive = (solve(jaxga.DE(BOX, strategy=s), *problem) for s in ("blocks", "adaptive"))
    assert blocks.success
    assert blocks.nfev < adaptive.nfev / 1.5


def test_the_population_shrinks_and_every_fitness_is_f_of_its_row():
    algo = jaxga.DE(BOX)
    result = solve(algo, max_evals=3000)
    search = jax.device_get(result.state.search)
    assert algo.batch_size < search.filled < algo.population_size
    values = (((search.population - 1) @ STRETCH.T) ** 2).sum(axis=1)
    np.testing.assert_allclose(search.fitness, values, rtol=1e-3)
    assert search.fitness[: search.filled].min() == result.fun


def test_a_converged_run_is_followed_by_another():
    result = solve(jaxga.DE(BOX), max_evals=40_000, target=-1)
    assert result.state.search.tally.runs >= 1
    assert result.fun < 1e-8


def test_migrants_keep_their_fitness_on_islands():
    result = solve(jaxga.Islands(jaxga.DE(BOX, population_size=20), 3), target=1e-3)
    assert result.success
    values = (((np.asarray(result.state.population) - 1) @ STRETCH.T) ** 2).sum(axis=1)
    np.testing.assert_allclose(result.state.fitness, values, rtol=1e-2, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"population_size": 3}, "population_size must be at least 4"),
        ({"population_size": 10, "batch_size": 11}, "batch_size"),
        ({"strategy": "best1bin"}, "adaptive"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxga.DE(BOX, **settings)
