import jax
import numpy as np
import pytest

import jaxga
from jaxga.mutation import TypeI, TypeII
from jaxga.spaces import Bounded, Quotient

KEY = jax.random.key(0)


def chc(**settings):
    return jaxga.CHC(Bounded([0] * 16, 1), population_size=10, **settings)  # Patience 3.


def feed(algo, state, fitness):
    x, state = algo.ask(KEY, state)
    return np.asarray(x), algo.tell(KEY, state, fitness)


def filled(algo, offset=0):
    _, state = feed(algo, algo.init(KEY), offset + np.array([9, 8, 7, 0, 6]))
    return feed(algo, state, offset + np.array([5, 4, 3, 2, 1]))[1]


def test_the_best_of_members_and_children_survive_with_their_genes():
    algo = chc()
    x, state = feed(algo, filled(algo), [20, 0.5, 7, 2.5, np.nan])
    assert sorted(state.fitness.tolist()) == [0, 0.5, 1, 2, 2.5, 3, 4, 5, 6, 7]
    assert np.array_equal(state.population[state.fitness == 2.5][0], x[3])


def test_a_still_population_restarts_and_keeps_only_its_best():
    algo = chc()
    state = start = filled(algo)
    for restarts in (0, 0, 1):
        _, state = feed(algo, state, [9] * 5)  # A tie with the worst is no change.
        assert state.search.restarts == restarts
    for _ in range(2):
        _, state = feed(algo, state, [50] * 5)
    assert sorted(state.fitness.tolist()) == [0] + [50] * 9
    assert (state.population == start.population).all(axis=1).tolist() == (
        state.fitness == 0
    ).tolist()
    assert state.search.generation == 3


@pytest.mark.parametrize(("tolerance", "restarts"), [(1e-2, 1), (1e-4, 0)])
def test_a_small_spread_counts_as_still(tolerance, restarts):
    algo = chc(restart_tolerance=tolerance)
    state = filled(algo, offset=10_000)
    for gain in range(1, 4):
        _, state = feed(algo, state, [10_000 - gain] + [20_000] * 4)
    assert state.search.restarts == restarts


@pytest.mark.parametrize(("offset", "restarts"), [(10_000, 1), (100, 0)])
def test_the_spread_of_infeasible_members_is_that_of_their_violations(offset, restarts):
    algo = chc(restart_tolerance=1e-2)
    state = algo.init(KEY)
    for violations in ([9, 8, 7, 0, 6], [5, 4, 3, 2, 1], *([-n, *[99] * 4] for n in (1, 2, 3))):
        margins = offset + np.float32(violations)[:, None]
        state = algo.tell(KEY, algo.ask(KEY, state)[1], np.zeros(5), constraints=margins)
    assert state.search.restarts == restarts


def test_one_wrap_after_both_mutations_equals_a_wrap_after_each():
    space, first, second = Quotient([0] * 16, 1), TypeI(1.0), TypeII(1.0)

    def children(mutation):
        algo = jaxga.CHC(space, population_size=10, mutation=[first, mutation])
        return algo.ask(KEY, filled(algo))[0]

    # A plain function might read the genes, so they are wrapped before it.
    once, twice = (
        children(second),
        children(lambda key, genes, context: second(key, genes, context)),
    )
    assert space.distance(once, twice).max() < 1e-5


def test_too_small_a_population_is_refused_with_the_minimum():
    with pytest.raises(ValueError, match="population_size must be at least 3, got 2"):
        jaxga.CHC(Bounded([0], [1]), population_size=2, crossover=jaxga.crossover.UNDX())
