"""Migration, and the wrapper around it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxga
from jaxga.algorithms.migration import Island, Migrants, around_ring, emigrants, settle
from jaxga.spaces import Bounded, Extended

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 3000)
SPACE = Bounded([-100, -100], [100, 100])


class Herd(NamedTuple):
    population: jax.Array
    fitness: jax.Array


class Still(jaxga.Algorithm, static=("size",)):
    """Members that start at `home` + 0, 1, 2, … and that only migration changes."""

    home: float
    size: int

    def __init__(self, space, home, size=4):
        super().__init__(space)
        self.home, self.size = home, size

    @property
    def batch_size(self):
        return self.size

    def start(self, key):
        values = self.home + jnp.arange(self.size, dtype=self.space.dtype)
        return Herd(jnp.stack([values, -values], axis=1), values)

    def propose(self, key, search):
        return search.population, search

    def update(self, key, search, genes, fitness):
        return search


def first(x):
    return x[0]


def test_on_a_fixed_ring_copies_replace_the_next_islands_worst_when_due():
    homes = [Still(SPACE, 0.0), Still(SPACE, 10.0), Still(SPACE, 20.0, size=5)]
    algo = jaxga.Islands(homes, migrants=2, interval=3, ring="fixed")
    assert (algo.counts, algo.batch_size) == ((2, 1), 13)
    state = start = algo.init(KEY)
    for _ in range(3):
        np.testing.assert_array_equal(state.fitness, start.fitness)
        state, _ = algo.step(KEY, state, first)
    islands = np.split(np.asarray(state.fitness), [4, 8])
    for island, own, sender in zip(islands, (0, 10, 20), (20, 0, 10), strict=True):
        assert island[:-2].tolist() == list(range(own, own + len(island) - 2))
        assert (island[-2:] // 10 == sender // 10).all()
        assert island[-1] != island[-2]
    np.testing.assert_array_equal(state.population[:, 0], state.fitness)
    np.testing.assert_array_equal(state.search.island_best, [min(each) for each in islands])
    np.testing.assert_array_equal(algo.step(KEY, state, first)[0].fitness, state.fitness)


def test_a_list_shares_out_the_islands_and_settings_can_be_swept():
    def lowest(home, interval):
        homes = [Still(SPACE, home), Still(SPACE, 50.0)]
        algo = jaxga.Islands(homes, 5, interval=interval, ring="fixed")
        return jaxga.run(algo, first, KEY, max_evals=20).state.search.island_best

    apart, joined = jax.vmap(lowest)(jnp.array([1.0, 7.0]), jnp.array([2, 1]))
    assert apart.tolist() == [1, 1, 1, 50, 50]
    assert joined[:3].tolist() == [7, 7, 7]
    assert 7 <= joined[3] <= 10


def test_a_random_ring_is_one_cycle_and_all_are_equally_likely():
    names = Migrants(jnp.arange(4)[:, None], jnp.arange(4))
    genes, senders, _ = jax.device_get(jax.jit(jax.vmap(lambda key: around_ring(key, names)))(KEYS))
    np.testing.assert_array_equal(genes[..., 0], senders)
    rings, counts = np.unique(senders, axis=0, return_counts=True)
    assert len(rings) == 6
    assert all({0, ring[0], ring[ring[0]], ring[ring[ring[0]]]} == {0, 1, 2, 3} for ring in rings)
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("count", [1, 2])
def test_emigrants_are_drawn_uniformly_from_the_rows_in_use(count):
    island = Island(jnp.arange(8.0)[:, None], jnp.arange(8.0), jnp.int32(5))
    drawn = jax.jit(jax.vmap(lambda key: emigrants(key, island, count)))(KEYS).fitness
    rows, counts = np.unique(drawn, return_counts=True)
    assert rows.tolist() == [0, 1, 2, 3, 4]
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    ("size", "arriving", "expected"),
    [
        (3, [8, 9], [8, 1, 9, np.inf]),
        (3, [8, np.inf], [8, 1, 2, np.inf]),
        (0, [8, 9], [3, 1, 2, np.inf]),
    ],
)
def test_migrants_settle_only_in_rows_in_use(size, arriving, expected):
    values, arriving = np.float32([3, 1, 2, np.inf]), np.float32(arriving)
    island = jax.jit(settle)(
        Island(values[:, None], values, size), Migrants(arriving[:, None], arriving)
    )
    assert island.fitness.tolist() == island.population[:, 0].tolist() == expected


def test_real_algorithms_keep_true_fitness_and_sit_out_while_filling():
    slow, quick = (
        jaxga.MGG(SPACE, population_size=12, children=3),
        jaxga.JGG(SPACE, population_size=6),
    )
    algo = jaxga.Islands([slow, quick], 4, interval=1)

    def bowl(x):
        return jnp.sum(x * x)

    def step(state, _):
        state, _ = algo.step(KEY, state, bowl)
        return state, (state.population, state.fitness)

    state, (population, fitness) = jax.device_get(jax.lax.scan(step, algo.init(KEY), length=60))
    filled = np.isfinite(fitness)
    np.testing.assert_allclose(fitness[filled], (population**2).sum(-1)[filled], rtol=1e-5)
    assert filled[:4, :24].sum(axis=1).tolist() == [6, 12, 18, 24]
    assert filled[:4, 24:].sum(axis=1).tolist() == [12] * 4
    assert not np.intersect1d(fitness[2, :9], fitness[2, 12:]).size
    assert np.intersect1d(fitness[5, :24], fitness[5, 24:]).size
    assert state.best_fitness <= fitness.min()
    assert state.nfev == 60 * algo.batch_size == 60 * 22


@pytest.mark.parametrize(
    "f", [jaxga.problems.sphere, lambda x: x @ x], ids=["separable", "general"]
)
def test_the_budget_holds_where_a_candidate_takes_several_calls(f):
    algo = jaxga.Islands(Still(Extended([-9, -9], [2, 2], extension=1), 0.0), 3, migrants=0)
    result = jaxga.run(algo, f, KEY, max_evals=100)
    assert 100 - 13 < result.nfev <= 100
    assert result.nfev > result.candidates


def test_misuse_is_explained():
    mgg = jaxga.MGG(SPACE, population_size=10)
    with pytest.raises(TypeError, match="count is missing"):
        jaxga.Islands(mgg)
    with pytest.raises(TypeError, match="algo must be an algorithm"):
        jaxga.Islands(jaxga.MGG, 4)
    with pytest.raises(TypeError, match="algo must be an algorithm"):
        jaxga.Islands([])
    with pytest.raises(ValueError, match="count must be at least 2"):
        jaxga.Islands([mgg, mgg], 1)
    with pytest.raises(ValueError, match=r"algo\[1\] has another space"):
        jaxga.Islands([mgg, jaxga.MGG(Bounded([0, 0], [1, 1]))])
    with pytest.raises(ValueError, match="migrants must be at most 9"):
        jaxga.Islands(mgg, 4, migrants=10)
    with pytest.raises(ValueError, match="interval must be at least 1"):
        jaxga.Islands(mgg, 4, interval=0)
    with pytest.raises(ValueError, match="ring must be one of"):
        jaxga.Islands(mgg, 4, ring="star")
    with pytest.raises(TypeError, match="keeps no population and fitness"):
        jaxga.Islands(jaxga.Islands(mgg, 2), 2)


def test_the_mean_of_islands_of_es_is_the_centre_of_the_best_island():
    def two_wells(key, x):
        height = jnp.minimum(jnp.sum((x - 50) ** 2), jnp.sum((x + 50) ** 2) + 20)
        return height + jax.random.normal(key)

    narrow = jaxga.ES(SPACE, sigma=5.0)
    algo = jaxga.Islands([narrow, jaxga.ES(SPACE, batch_size=20, sigma=5.0)], 8, migrants=0)
    state = jaxga.run(algo, jaxga.Noisy(two_wells), KEY, max_evals=10_000).state
    centres = np.concatenate([group.gaussian.mean for group in state.search.groups])
    assert (centres < 0).all(axis=1).any()
    np.testing.assert_allclose(state.mean, [50, 50], atol=0.6)
    assert jaxga.Islands([narrow, Still(SPACE, 0.0)], migrants=0).init(KEY).mean is None
