import jax
import numpy as np
import pytest
from scipy import stats

from jaxga._engine.ranking import feasible_first
from jaxga._runtime.versions import enable_x64
from jaxga.selection import Proportionate, Ranking, Tournament

KEY = jax.random.key(0)
PICKS = 50_000
INF = np.inf
FITNESS = np.array([-3.0, 5.0, -7.0, 1.0, -1.0])
RANKS = np.array([1, 4, 0, 3, 2])

select = jax.jit(lambda selection, fitness: selection(KEY, fitness, PICKS))


def assert_odds(selection, fitness, weights):
    counts = np.bincount(select(selection, np.asarray(fitness, np.float32)), minlength=len(fitness))
    odds = np.asarray(weights) / np.sum(weights)
    assert not counts[odds == 0].any()
    if np.count_nonzero(odds) > 1:
        assert stats.chisquare(counts[odds > 0], PICKS * odds[odds > 0]).pvalue > 1e-3


@pytest.mark.parametrize("size", [1, 2, 4])
def test_tournament(size):
    assert_odds(Tournament(size), FITNESS, (5 - RANKS) ** size - (4 - RANKS) ** size)


@pytest.mark.parametrize("pressure", [1, 1.5, 2])
def test_ranking_is_linear(pressure):
    assert_odds(Ranking(pressure), FITNESS, pressure - (2 * pressure - 2) * RANKS / 4)


def test_ties_share_their_odds_and_nan_ranks_last():
    fitness = [np.nan, 2, 2, INF, -INF]
    assert_odds(Ranking(2), fitness, [0.5, 2.5, 2.5, 0.5, 4])
    assert_odds(Tournament(2), fitness, [2, 6, 6, 2, 9])


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, -1e4), (1e-30, 0), (4e37, 0)])
def test_proportionate_ignores_sign_and_units(scale, offset):
    assert_odds(Proportionate(), scale * FITNESS + offset, 5 - FITNESS)


@pytest.mark.parametrize(
    ("fitness", "weights"),
    [
        ([INF, 1, 4, np.nan, 2], [0, 3, 0, 0, 2]),
        ([3, INF, 3, 3, INF], [1, 0, 1, 1, 0]),
        ([INF] * 5, [1] * 5),
        ([0] * 5, [1] * 5),
        ([-INF, 0, INF, -INF, 1], [1, 0, 0, 1, 0]),
    ],
)
def test_proportionate_with_infinite_or_equal_fitness(fitness, weights):
    assert_odds(Proportionate(), fitness, weights)


@pytest.mark.parametrize(
    ("violations", "weights"),
    [
        ([0, 0, 2, 0, 1e-9], [8, 0, 0, 4, 0]),
        ([1, 0, 2, 3, INF], [0, 1, 0, 0, 0]),
        ([1, 9, 3, INF, 0.5], [8, 0, 6, 0, 8.5]),
    ],
)
def test_proportionate_picks_the_feasible_by_value_or_else_all_by_violation(violations, weights):
    fitness = feasible_first(np.float32(FITNESS), np.float32(violations))
    assert_odds(Proportionate(), fitness, weights)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_member_under_strict_promotion(dtype):
    rules = [Tournament(), Tournament(3), Ranking(), Proportionate()]
    with enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        picks = jax.jit(lambda rules, x: [rule(KEY, x, 3) for rule in rules])(
            rules, np.ones(1, dtype)
        )
    assert [(pick.dtype, pick.tolist()) for pick in picks] == [(np.int32, [0, 0, 0])] * 4


def test_wrong_input_is_refused():
    with pytest.raises(ValueError, match="pressure"):
        Ranking(2.5)
    with pytest.raises(ValueError, match="size"):
        Tournament(0)
    with pytest.raises(ValueError, match=r"fitness must hold one value a candidate.*\(2, 2\)"):
        Tournament()(KEY, np.ones((2, 2)), 1)
