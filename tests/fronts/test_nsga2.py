import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.spaces import Bounded, Extended, Torus

KEY = jax.random.key(0)
BOX = Bounded([0] * 4, [1] * 4)


def zdt1(x):
    g = 1 + 9 * x[1:].mean()
    return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])


def undominated(values):
    one, other = values[:, None], values[None]
    return ~((one <= other).all(axis=2) & (one < other).any(axis=2)).any(axis=0)


def dtlz2(x):
    a, b = np.pi / 2 * x[:, :2].T
    radius = 1 + ((x[:, 2:] - 0.5) ** 2).sum(axis=1, keepdims=True)
    return radius * np.column_stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])


def told(algo, f, steps):
    state = algo.init(KEY)
    for _ in range(steps):
        x, state = algo.ask(KEY, state)
        state = algo.tell(KEY, state, f(np.asarray(x)))
    return state


def test_trials_find_the_feasible_front_and_mark_it():
    def f(x):
        return jnp.where(x[0] > 0.9, jnp.array([0, jnp.nan]), zdt1(x))

    algo, keys = jaxga.NSGA2(BOX, objectives=2, population_size=31), jax.random.split(KEY, 2)
    results = jaxga.run_trials(algo, f, keys, max_evals=3100, constraints=lambda x: 0.25 - x[0])
    assert results.success.all()
    assert (results.x.shape, results.maxcv.shape) == ((2, 31, 4), (2, 31))
    for x, fun, on_front in zip(results.x, results.fun, results.on_front, strict=True):
        np.testing.assert_allclose(fun, jax.vmap(zdt1)(x), 1e-5, 1e-6)
        np.testing.assert_array_equal(on_front, undominated(np.asarray(fun)))
        np.testing.assert_allclose(fun[:, 1], 1 - np.sqrt(fun[:, 0]), atol=0.05)
        assert 0.25 <= fun[:, 0].min() < 0.26 < 0.89 < fun[:, 0].max() <= 0.9
        assert np.diff(np.sort(fun[:, 0])).max() < 0.1


def test_three_objectives_are_spread_evenly_in_any_units():
    algo, units = jaxga.NSGA2(BOX, objectives=3, population_size=45), 2.0 ** np.array([-20, 0, 30])
    state, scaled = told(algo, dtlz2, 80), told(algo, lambda x: dtlz2(x) * units, 80)
    np.testing.assert_array_equal(state.population, scaled.population)
    front = np.asarray(state.fitness)[np.asarray(state.search.on_front)]
    targets = np.random.default_rng(0).dirichlet(np.ones(3), 500)
    targets /= np.linalg.norm(targets, axis=1, keepdims=True)
    # Crowding alone leaves holes of 0.25 and more.
    assert np.linalg.norm(targets[:, None] - front[None], axis=2).min(axis=1).max() < 0.17


def test_migrants_keep_their_own_values_and_violations():
    space = Torus([0] * 4, [1] * 4)
    algo = jaxga.NSGA2(space, population_size=8, crossover=jaxga.crossover.UNDX(), mutation=None)
    islands = jaxga.Islands(algo, 3, migrants=3, interval=1)
    run = jax.jit(lambda limit: jaxga.run(
        islands, zdt1, KEY, max_evals=72, constraints=lambda x: x[1] - limit
    ))  # fmt: skip
    result = run(0.1)
    np.testing.assert_allclose(result.fun, jax.vmap(zdt1)(result.x), 1e-5)
    np.testing.assert_allclose(result.maxcv, np.maximum(result.x[:, 1] - 0.1, 0), atol=1e-6)
    feasible = np.asarray(result.maxcv == 0)
    assert 0 < feasible.sum() < 24
    assert len(np.unique(result.x, axis=0)) < 24
    np.testing.assert_array_equal(result.on_front[feasible], undominated(result.fun[feasible]))
    assert not result.on_front[~feasible].any()
    hopeless = run(-1.0)
    assert not hopeless.success
    assert not hopeless.on_front.any()
    assert "No feasible point" in hopeless.message


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="objectives must be"):
        jaxga.NSGA2(BOX, objectives=1)
    with pytest.raises(ValueError, match="Quotient"):
        jaxga.NSGA2(Extended([0], [1]))
    with pytest.raises(ValueError, match="must return 3 objectives"):
        jaxga.run(jaxga.NSGA2(BOX, objectives=3), zdt1, KEY, max_evals=100)
    with pytest.raises(ValueError, match="differ in their objectives"):
        jaxga.Islands([jaxga.NSGA2(BOX, 2), jaxga.NSGA2(BOX, 3)])
    with pytest.raises(ValueError, match="pareto"):
        jaxga.minimize(lambda x: [x[0], -x[0]], [(0, 1)])
