from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.spaces import Bounded

KEY = jax.random.key(0)
SPACE = Bounded([0], [1])


def crossed(key, parents):
    """The first child is next to the second parent, and the second child next to the first."""
    return 0.99 * parents[::-1] + 0.01 * parents


def after_one_round(algo, parents, children):
    _, state = algo.ask(KEY, algo.init(KEY))
    state = algo.tell(KEY, state, parents)
    _, state = algo.ask(KEY, state)
    first, second = state.search.pairs[:, 0].tolist()
    by_row = np.array(children)[[second, first]]  # Given in the order of the rows they are near.
    return algo.tell(KEY, state, by_row)


@pytest.mark.parametrize(
    ("children", "survivors"),
    [([1, 9], [1, 5]), ([1, 4], [1, 4]), ([4, 1], [3, 1]), ([9, 4], [3, 5]), ([3, 3], [3, 5])],
)
def test_a_winner_replaces_the_nearer_parent_and_its_sibling_the_other_if_better(
    children, survivors
):
    algo = jaxga.EMGG(SPACE, population_size=2, crossovers=[crossed])
    assert after_one_round(algo, [3, 5], children).fitness.tolist() == survivors


def test_the_second_cycle_makes_up_for_missing_wins():
    algo = jaxga.EMGG(SPACE, population_size=40, rounds=2)
    states = [algo.init(KEY)]
    for wins in (0, 14, 0, 0, 0):
        _, state = algo.ask(KEY, states[-1])
        states.append(algo.tell(KEY, state, np.where(np.arange(40) < wins, 0.0, 1.0)))
    changed = [(a.population != b.population).sum() for a, b in pairwise(states[1:])]
    assert changed[1] == changed[3] == 0
    assert 1 <= changed[2] <= 2 * (20 - 14)
    assert [int(state.search.round) for state in states[1:]] == [0, 1, 2, 0, 1]


def test_probabilities_follow_the_rates_of_wins_down_to_the_floor():
    def copy(key, parents):
        return parents

    def improve(key, parents):
        return jnp.stack([parents.min(axis=0) * 0.99] * 2)

    algo = jaxga.EMGG(SPACE, population_size=100, crossovers=[copy, improve, improve], rounds=3)
    result = jaxga.run(algo, jnp.sum, KEY, max_evals=400)
    np.testing.assert_allclose(result.state.search.probabilities, [0.05, 0.475, 0.475], rtol=1e-5)


def test_probabilities_must_match_the_crossovers():
    with pytest.raises(ValueError, match="must be 2 numbers"):
        jaxga.EMGG(SPACE, probabilities=[0.5, 0.4])
