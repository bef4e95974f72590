import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxga
from jaxga._kernels.shuffle import subset
from jaxga.algorithms.convergence import ranks_of
from jaxga.spaces import Bounded, Quotient

KEY = jax.random.key(0)
PARENTS = np.array([[1, 3], [0, 0], [4, 1]], np.float32)
FITNESS = np.array([3, 1, 2], np.float32)
WEIGHTS = np.array([1, 3, 2]) / 6


def with_family(algo, parents=PARENTS, expansion=1.5):
    """A full population in which rows 5, 2 and 7 are about to breed."""
    search, family = jax.device_get(jax.jit(algo.start)(KEY)), np.array([5, 2, 7], np.int32)
    population, fitness = search.population.copy(), np.zeros_like(search.fitness)
    population[family], fitness[family] = parents, FITNESS
    return search.replace(
        population=population,
        fitness=fitness,
        family=family,
        filled=search.size,
        expansion=np.float32(expansion),
    )


def test_arex_children_surround_the_weighted_mean():
    algo = jaxga.JGG(Bounded([-99] * 2, [99] * 2), children=100_000)
    children, _ = jax.device_get(jax.jit(algo.propose)(KEY, with_family(algo)))
    np.testing.assert_allclose(children.mean(axis=0), WEIGHTS @ PARENTS, atol=0.04)
    np.testing.assert_allclose(np.cov(children.T) / 1.5**2, np.cov(PARENTS.T), atol=0.07)


def test_the_best_children_replace_the_parents_and_adapt_the_expansion():
    # The tight box makes for redraws, after which ε must still be each child's own.
    algo = jaxga.JGG(Bounded([-1, -1], [5, 4], repair="resample"), children=30)
    before = with_family(algo)
    children, asked = jax.device_get(jax.jit(algo.propose)(KEY, before))
    expected = WEIGHTS @ PARENTS + 1.5 * asked.noise @ (PARENTS - PARENTS.mean(axis=0))
    np.testing.assert_allclose(children, expected, atol=1e-5)

    fitness = children[:, 0] + 100  # Every child is worse than every parent.
    after = jax.device_get(jax.jit(algo.update)(KEY, asked, children, fitness))
    best, population = np.argsort(fitness)[:3], before.population.copy()
    population[before.family] = children[best]
    np.testing.assert_array_equal(after.population, population)
    np.testing.assert_array_equal(after.fitness[before.family], fitness[best])
    spread = 3 * asked.noise[best].mean(axis=0).var()
    assert after.expansion == pytest.approx(1.5 * np.sqrt(0.9 + 0.1 * 3 * spread), rel=1e-5)


def test_a_family_breeds_across_a_seam():
    algo = jaxga.JGG(Quotient([0, 0], [100, 100]), children=200)
    search = with_family(algo, (PARENTS - 2) % 100, expansion=1)
    children = np.asarray(jax.jit(algo.propose)(KEY, search)[0])
    assert (np.minimum(children, 100 - children) < 10).all()


def test_every_family_is_equally_likely():
    draw = jax.jit(jax.vmap(lambda key, size: subset(key, 3, size), (0, None)))
    families = np.sort(draw(np.arange(20_000, dtype=np.uint32).reshape(-1, 2), np.int32(6)))
    found, counts = np.unique(families, axis=0, return_counts=True)
    assert list(map(tuple, found)) == list(itertools.combinations(range(6), 3))
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("size", [7, 300])
def test_ranks_are_those_of_a_stable_sort(size):
    values = np.random.default_rng(0).choice([-1, 0, 2, np.inf], size).astype(np.float32)
    assert np.array_equal(jax.jit(ranks_of)(values), stats.rankdata(values, "ordinal") - 1)


def test_rex_converges_and_restarts_with_doubling_up_to_the_limit():
    rex = jaxga.crossover.REX()
    algo = jaxga.JGG(Bounded([-5] * 3, [5] * 3), crossover=rex, max_population_size=70)
    result = jaxga.run(
        algo, lambda x: ((x - 1) ** 2).sum(), KEY, max_evals=40_000, record=lambda s: s.search.size
    )
    assert result.fun < 1e-10
    assert np.unique(result.history.recorded).tolist() == [20, 40, 70]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"population_size": 3}, "population_size must be at least 4"),
        ({"children": 3}, "children must be at least 4"),
        ({"max_population_size": 10}, "max_population_size must be at least 20"),
        ({"crossover": "rex"}, r"'arex' or a crossover such as jaxga.crossover.REX\(\)"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxga.JGG(Bounded([0] * 3, [1] * 3), **settings)
