import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import GA
from jaxga._runtime.versions import enable_x64
from jaxga.crossover import SBX, SPX, Linear
from jaxga.mutation import Gaussian, NonUniform, Polynomial
from jaxga.selection import MuCommaLambda, MuPlusLambda, Proportionate, Ranking, Tournament
from jaxga.spaces import Bounded, Extended

KEY = jax.random.key(0)
BOX = Bounded([-5, -5], [5, 5])


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


def in_order(key, fitness, count):
    return jnp.arange(count) % len(fitness)


def steps(algo, count):
    """Yields the points asked and the state after them."""
    state = algo.init(KEY)
    for _ in range(count):
        x, state = algo.ask(KEY, state)
        state = algo.tell(KEY, state, bowl(np.asarray(x)))
        yield np.asarray(x), state


def test_defaults_are_the_lectures():
    lecture = GA(
        BOX,
        population_size=60,
        children=60,
        selection=Tournament(2),
        crossover=SBX(15),
        crossover_rate=1,
        mutation=Polynomial(20, rate=None),
        survival=MuPlusLambda(),
    )
    assert jax.tree.flatten(GA(BOX)) == jax.tree.flatten(lecture)


def test_plus_holds_the_best_seen_and_fills_through_small_batches():
    seen = []
    for x, state in steps(GA(BOX, population_size=9, children=3), 12):
        seen += bowl(x).tolist()
        best = (sorted(seen) + [np.inf] * 9)[:9]
        assert sorted(state.fitness.tolist()) == best
    assert bowl(np.asarray(state.population)).tolist() == state.fitness.tolist()
    assert (state.nfev, state.search.generation) == (36, 9)


def test_linear_counts_three_children_and_keeps_the_best_two_of_each_mating():
    space = Bounded([-50, -50], [50, 50])
    settings = {"selection": in_order, "mutation": None, "survival": MuCommaLambda()}
    algo = GA(space, population_size=8, crossover=Linear(), **settings)
    (_, first), (x, second) = steps(algo, 2)
    one, two = np.asarray(first.population)[0::2], np.asarray(first.population)[1::2]
    litters = np.clip([(one + two) / 2, 1.5 * one - two / 2, 1.5 * two - one / 2], -50, 50)
    np.testing.assert_allclose(np.sort(bowl(x)), np.sort(bowl(litters), None), rtol=1e-4)
    kept = np.sort(bowl(litters), axis=0)[:2]
    np.testing.assert_allclose(np.sort(second.fitness), np.sort(kept, None), rtol=1e-4)
    assert second.nfev - first.nfev == 12


def test_crossover_rate_is_the_share_of_matings_that_cross():
    for rate in (0, 0.3, 1):
        algo = GA(BOX, population_size=4000, selection=in_order, crossover_rate=rate, mutation=None)
        (parents, _), (x, _) = steps(algo, 2)
        copied = (x.reshape(2, -1, 2) == [parents[0::2], parents[1::2]]).all(axis=-1)
        assert (copied[0] == copied[1]).all()
        assert copied.mean() == pytest.approx(1 - rate, abs=0.04 * (rate % 1 > 0))


def test_plain_functions_serve_as_every_operator():
    def centroid(key, parents):
        return parents.mean(axis=0)

    centroid.n_parents = 4
    algo = GA(
        BOX,
        population_size=4,
        selection=in_order,
        crossover=centroid,
        mutation=lambda key, genes, context: genes / 2,
        survival=lambda key, members, children: jnp.array([0, 0, 4, -1]),
    )
    (parents, _), (x, state) = steps(algo, 2)
    np.testing.assert_allclose(x, [parents.mean(axis=0) / 2] * 4, atol=1e-6)
    assert (state.population == np.stack([parents[0], parents[0], x[0], x[3]])).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_mixed_composition_solves_a_negative_function_under_strict_promotion(dtype):
    with enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        single = dtype == np.float32
        algo = GA(
            (Bounded if single else Extended)([-5, 2, -5], [5, 2, 5], dtype=dtype),
            population_size=21,
            children=63,
            selection=Proportionate() if single else Ranking(),
            crossover=Linear() if single else SPX(),
            mutation=[NonUniform(100), Gaussian(0.001)],
            survival=MuCommaLambda(),
        )
        f = jaxga.Separable(lambda x: (x - 1) ** 2 - 10)
        result = jaxga.run(algo, f, KEY, max_evals=10_000)
        assert result.x.dtype == dtype
        np.testing.assert_allclose(result.x, [1, 2, 1], atol=0.01)


def test_settings_sweep_under_vmap():
    def spread(eta):
        algo = GA(Bounded([-1], [1]), selection=in_order, crossover=SBX(eta), mutation=None)
        parents = jnp.tile(jnp.array([[-0.01], [0.01]]), (30, 1))
        children, _ = algo.offspring(KEY, algo.start(KEY).replace(population=parents))
        return jnp.median(abs(abs(children) - 0.01))

    wide, narrow = jax.jit(jax.vmap(spread))(jnp.array([2.0, 200.0]))
    assert wide > 30 * narrow > 0


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"population_size": 0}, ValueError, "population_size must be at least 1"),
        ({"children": 2.5}, TypeError, "children must be a whole number"),
        ({"crossover_rate": 2}, ValueError, "crossover_rate"),
        ({"children": 10, "survival": MuCommaLambda()}, ValueError, "raise children"),
        ({"selection": Tournament}, TypeError, r"call it, as Tournament\(\)"),
        ({"survival": "plus"}, TypeError, "survival must be callable"),
        ({"selection": MuPlusLambda()}, TypeError, "pass it as survival="),
        ({"survival": Tournament()}, TypeError, "pass it as selection="),
        ({"selection": lambda key, fitness, count: fitness}, TypeError, "integer indices"),
        ({"survival": lambda key, old, new: None}, TypeError, "integer indices"),
        ({"survival": lambda key, old, new: jnp.arange(3)}, ValueError, "60 indices"),
    ],
)
def test_wrong_settings_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        jaxga.run(GA(BOX, **settings), bowl, KEY, max_evals=1000)
