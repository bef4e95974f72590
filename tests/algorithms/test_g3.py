import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import G3
from jaxga.crossover import CMX, SPX, UNDXm
from jaxga.spaces import Bounded

KEYS = jax.random.split(jax.random.key(0), 600)


def members(algo, fitness):
    """A full population whose one gene is the member's row."""
    rows = jnp.arange(len(fitness), dtype=float)[:, None]
    search = algo.start(KEYS[0])
    return search.replace(
        population=rows, fitness=jnp.float32(fitness), filled=jnp.int32(len(fitness))
    )


def test_the_best_member_breeds_with_distinct_random_others():
    def parents_themselves(key, parents):
        return parents

    parents_themselves.n_parents = 3
    algo = G3(Bounded([0], [9]), population_size=5, children=3, crossover=parents_themselves)
    search = members(algo, [4, 3, 0, 1, 2])
    rows = np.int32(jax.jit(jax.vmap(lambda key: algo.propose(key, search)[0][:, 0]))(KEYS))
    assert (rows[:, 0] == 2).all()
    assert (rows[:, 1] != rows[:, 2]).all()
    np.testing.assert_allclose(np.bincount(rows[:, 1:].ravel()), [300, 300, 0, 300, 300], rtol=0.15)


@pytest.mark.parametrize("children", [1, 2, 4])
def test_the_best_two_of_two_members_and_the_children_survive(children):
    algo = G3(Bounded([0], [9]), population_size=2, children=children, crossover=CMX(n_parents=2))
    genes = 2 + jnp.arange(children, dtype=float)[:, None]

    def survivors(key, values):
        after = algo.update(key, members(algo, values[:2]), genes, values[2:])
        return after.population[:, 0].astype(int), after.fitness

    values = np.random.default_rng(0).choice([0, 1, 2, np.inf], (len(KEYS), 2 + children))
    kept, fitness = map(np.asarray, jax.jit(jax.vmap(survivors))(KEYS, values))
    assert (kept[:, 0] != kept[:, 1]).all()
    assert np.array_equal(fitness, np.take_along_axis(values, kept, 1))
    assert np.array_equal(np.sort(fitness), np.sort(values)[:, :2])
    # Children win ties, so a member stays only if it beats every child that was dropped.
    for row, stay in zip(values, kept, strict=True):
        dropped = [row[child] for child in range(2, len(row)) if child not in stay]
        assert all(row[member] < value for member in stay[stay < 2] for value in dropped)


def test_any_two_members_may_be_replaced():
    algo = G3(Bounded([0], [9]), population_size=4)
    search, genes = members(algo, [1, 2, 3, 4]), jnp.full((2, 1), 9.0)
    update = jax.jit(jax.vmap(lambda key: algo.update(key, search, genes, jnp.zeros(2))))
    replaced = np.asarray(update(KEYS).fitness) == 0
    assert (replaced.sum(axis=1) == 2).all()
    np.testing.assert_allclose(replaced.mean(axis=0), 0.5, atol=0.07)


def test_it_converges_with_another_crossover():
    algo = G3(Bounded([-5] * 4, [5] * 4), crossover=UNDXm())
    assert jaxga.run(algo, jaxga.problems.ridge, KEYS[0], max_evals=10_000, target=1e-8).success


def test_the_population_must_hold_a_mating():
    with pytest.raises(ValueError, match="population_size must be at least 11"):
        G3(Bounded([0] * 10, 1), population_size=10, crossover=SPX())
