import jax
import numpy as np
import pytest

import jaxga
from jaxga.algorithms.mating import draw_families
from jaxga.problems import sphere
from jaxga.spaces import Bounded, Torus

KEY = jax.random.key(0)


def test_families_are_disjoint_and_third_parents_are_others():
    rows = np.asarray(draw_families(KEY, 40, 20, 3))
    assert sorted(rows[:2].ravel()) == list(range(40))
    assert (rows[2] != rows[:2]).all()


def test_a_step_changes_only_the_parents_rows_and_keeps_each_familys_best():
    algo = jaxga.MGG(Bounded([-5] * 3, 5), population_size=20, children=5, families=3)
    state = algo.init(KEY)
    for number in range(12):
        before, (state, info) = state, algo.step(KEY, state, sphere)
        if number < 2:
            continue
        pairs = np.asarray(state.search.pairs)
        changed = np.flatnonzero((state.population != before.population).any(axis=1))
        assert set(changed) <= set(pairs.ravel())
        family = np.vstack([info.fitness.reshape(5, 3), before.fitness[pairs]])
        assert np.array_equal(state.fitness[pairs].min(axis=0), family.min(axis=0))
        np.testing.assert_allclose(state.fitness, (state.population**2).sum(axis=1), rtol=1e-5)


def test_the_search_ignores_each_variables_units():
    def best(units):
        algo = jaxga.MGG(Torus(-units, 2 * units), population_size=10, children=10)
        return jaxga.run(algo, lambda x: sphere(x / units), KEY, max_evals=200).x / units

    np.testing.assert_allclose(best(np.array([1e-6, 3, 1e7])), best(np.ones(3)), atol=1e-4)


def test_more_families_than_pairs_are_refused():
    with pytest.raises(ValueError, match="population_size must be at least 102"):
        jaxga.MGG(Bounded([0], [1]), families=51)
