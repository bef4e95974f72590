"""The two searches for mixed variables, and the rule that chooses among the searches."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import Choice, Integer, Permutation, Real
from jaxga._engine.ranking import DEFAULT_RANKING
from jaxga._engine.records import Offer, Score
from jaxga._problem import precision
from jaxga.algorithms.mixed import Mixed, algorithm_for, choices
from jaxga.algorithms.surrogate import Surrogate, moves, points, process
from jaxga.spaces import Bounded, Extended, Torus

BOTH = pytest.mark.parametrize("kind", [Surrogate, Mixed])
CALLS = {Surrogate: 80, Mixed: 700}


def space_of(upper=1.0):
    """Two reals, an integer and a choice. Spaces of this shape share their compiled programs."""
    box = Bounded([0, 0, 0, 0], [upper, upper, 7, 4], step=[0, 0, 1, 1])
    return box.replace(_option_counts=(0, 0, 0, 5))


def bowl(x):
    return (
        (x[0] - 0.3) ** 2
        + (x[1] - 0.7) ** 2
        + (x[2] - 5) ** 2 / 20
        + (0.5, 0.2, 0.9, 0, 0.4)[int(x[3])]
    )


@jax.jit
def _propose(algo, step, search):
    return algo.propose(jax.random.key(step), search)


@jax.jit
def _learn(algo, step, search, genes, score):
    return algo._learn(jax.random.key(step), search, genes, DEFAULT_RANKING.fitness(score), score)


_start = jax.jit(lambda algo: algo.start(jax.random.key(0)))


class Study:
    """Asks and tells a point at a time, in any order."""

    def __init__(self, kind, space=None):
        self.algo = kind(space or space_of(), batch_size=1)._offered(Offer(margins=1))
        self.search, self.steps = _start(self.algo), itertools.count()
        self.points, self.values = [], []

    def ask(self):
        genes, self.search = _propose(self.algo, next(self.steps), self.search)
        return np.asarray(genes)[0]

    def tell(self, x, value, margin=-1.0, known=True):
        score = Score(np.float32([value]), np.float32([[margin]]), np.array([known]))
        self.search = _learn(self.algo, next(self.steps), self.search, np.float32([x]), score)
        self.points.append(x)
        self.values.append(value if known and margin <= 0 else np.nan)

    def run(self, f, calls, margin=lambda _: -1.0):
        for _ in range(calls):
            x = self.ask()
            self.tell(x, f(x) if margin(x) <= 0 else np.nan, margin(x))
        return self

    @property
    def best(self):
        return self.points[np.nanargmin(self.values)]


@BOTH
def test_it_solves_a_mixed_problem_among_nan_and_penalties_with_no_point_twice(kind):
    def f(x):
        return np.nan if x[0] > 0.7 else 1e30 if x[1] < 0.3 else bowl(x)

    study = Study(kind).run(f, CALLS[kind])
    np.testing.assert_allclose(study.best, [0.3, 0.7, 5, 3], atol=1e-3)
    assert len(np.unique(study.points, axis=0)) == CALLS[kind]
    assert np.isnan(study.values).mean() < 0.15  # By chance it would be 0.3.


@BOTH
def test_it_ends_on_a_curved_constraint(kind):
    study = Study(kind).run(bowl, CALLS[kind], lambda x: math.hypot(x[0], x[1]) - 0.5)
    assert bowl(study.best) == pytest.approx((math.hypot(0.3, 0.7) - 0.5) ** 2, abs=1e-3)


@BOTH
def test_the_units_of_f_change_nothing(kind):
    one, other = (Study(kind).run(lambda x, s=s: s * bowl(x), 30) for s in (1, 2.0**-40))
    np.testing.assert_array_equal(one.points, other.points)


@BOTH
def test_a_small_grid_is_used_up_before_any_point_comes_again(kind):
    study = Study(kind, space_of(upper=0.0)).run(bowl, 36)
    assert len(np.unique(study.points, axis=0)) == 36  # Of 40.


@BOTH
def test_padding_is_ignored(kind):
    plain, padded = Study(kind).run(bowl, 12), Study(kind).run(bowl, 12)
    padded.tell([0.5, 0.5, 2, 2], -100.0, known=False)
    next(plain.steps)
    np.testing.assert_array_equal(plain.ask(), padded.ask())


def test_points_asked_together_are_spread_and_may_be_told_late():
    study, late = Study(Surrogate), []
    for _ in range(6):
        asked = np.array([study.ask() for _ in range(8)])
        gaps = np.linalg.norm(asked[:, None] - asked[None], axis=2)
        assert gaps[np.triu_indices(8, 1)].min() > 0.009
        for x in [*asked[:1:-1], *late]:
            study.tell(x, bowl(x))
        late = asked[:2]
    assert bowl(study.best) < 0.01


def test_a_warm_start_beyond_the_archive_guides_the_first_proposals():
    study, random = Study(Surrogate), np.random.default_rng(0)
    for _ in range(150):
        x = [*random.random(2), random.integers(8), random.integers(5)]
        study.tell(x, bowl(x))
    assert min(study.values) > 0.01
    assert bowl(study.run(bowl, 8).best) < 1e-4


def test_failures_at_random_only_cost_their_calls():
    random = np.random.default_rng(0)
    study = Study(Surrogate).run(lambda x: np.nan if random.random() < 0.2 else bowl(x), 80)
    assert bowl(study.best) < 1e-5


def test_a_stepped_function_gets_no_differences():
    study = Study(Surrogate).run(lambda x: np.floor(20 * bowl(x)), 60)
    seen = np.array(study.points)
    assert np.linalg.norm(seen[:, None] - seen[None], axis=2)[np.triu_indices(60, 1)].min() > 1e-3
    assert min(study.values) == 0


def test_the_process_climbs_the_true_slope_of_its_posterior():
    random = np.random.default_rng(0)
    x = random.random((12, 3))
    y, settings = np.sin(6 * x[:, :1]) + x[:, 1:2], process.Settings.first(3, np.float32)

    def covariance(logarithms, a, b):
        r = 5**0.5 * np.linalg.norm((a[:, None] - b[None]) / np.exp(logarithms[:3]), axis=2)
        return (1 + r + r * r / 3) * np.exp(-r)

    def noisy(logarithms):  # The last two rows are not observed.
        return covariance(logarithms, x[:10], x[:10]) + np.exp(logarithms[3]) * np.eye(10)

    def likelihood(logarithms):
        fit = y[:10, 0] @ np.linalg.solve(noisy(logarithms), y[:10, 0])
        return -(11 * np.log(fit + 1) + np.linalg.slogdet(noisy(logarithms))[1]) / 2

    @jax.jit
    def fitted(x, y):
        observed = np.arange(12)[:, None] < 10
        model, after = process.fit(settings, x, np.arange(3), np.ones(12, bool), y, observed, 1)
        return model.predict(x)[0], after.strides

    means, strides = fitted(x, y)
    first = np.float64(settings.logarithms)
    slopes = [likelihood(first + step) - likelihood(first - step) for step in 1e-5 * np.eye(4)]
    np.testing.assert_array_equal(np.sign(strides), np.sign(slopes))
    expected = covariance(first, x, x[:10]) @ np.linalg.solve(noisy(first), y[:10])
    np.testing.assert_allclose(means, expected, atol=2e-3)


def test_no_option_is_nearer_to_one_than_to_another():
    space, rows = space_of(), np.float32([[0, 0, 0, option] for option in range(5)])

    @jax.jit
    def measured(key):
        places, ones = points.coordinates(space, rows), jnp.ones(4000)
        parents = jnp.tile(rows[1], (4000, 1))
        chances = choices.moved_towards(space, choices.uniform(space), np.eye(1, 5, 1), 1.0, 0.2)
        moved, drawn = (
            moves.moved(space, key, parents, ones, ones),
            choices.sample(space, key, chances, parents),
        )
        return points.squared_distances(places, places), moved[:, 3], drawn[:, 3]

    distances, moved, drawn = measured(jax.random.key(0))
    np.testing.assert_allclose(distances, (1 - np.eye(5)) / 4, atol=1e-6)
    np.testing.assert_allclose(
        np.bincount(np.int32(moved)) / 4000, [0.25, 0, 0.25, 0.25, 0.25], atol=0.03
    )
    np.testing.assert_allclose(
        np.bincount(np.int32(drawn)) / 4000, np.array([1, 20, 1, 1, 1]) / 24, atol=0.02
    )


def test_minimize_solves_a_tour_of_twenty_towns_from_x0_and_settles():
    towns, seen = np.exp(2j * np.pi * np.random.default_rng(0).permutation(20) / 20), []

    def length(x):
        stops = towns[x["tour"]]
        seen.append(np.abs(stops - np.roll(stops, 1)).sum())
        return seen[-1]

    result = jaxga.minimize(length, {"tour": Permutation(20)}, x0={"tour": np.arange(20)}, seed=0)
    assert seen[0] == np.abs(towns - np.roll(towns, 1)).sum()
    assert min(seen[:3000]) == pytest.approx(40 * math.sin(math.pi / 20))
    assert result.success
    assert result.nfev < 50_000


def test_minimize_uses_a_small_budget_to_its_last_call_and_resumes_beyond_it(tmp_path):
    bounds = {
        "rate": Real(1e-4, 1, log=True),
        "depth": Integer(1, 9, log=True),
        "kernel": Choice(["rbf", None, "poly"]),
    }
    seen = []

    def f(x):
        seen.append(tuple(x.values()))
        return round(abs(math.log10(x["rate"] / 0.02))) + abs(x["depth"] - 6) + bool(x["kernel"])

    def search(calls, **more):
        return jaxga.minimize(
            f,
            bounds,
            max_evals=calls,
            seed=0,
            checkpoint=tmp_path / "search",
            constraints=lambda x: x["rate"] - 0.03,
            **more,
        )

    result = search(41)
    assert (result.fun, result.nfev, len(set(seen))) == (0, 41, 41)
    assert search(5000, callback=lambda result: result.nfev > 44).nfev > 44


@BOTH
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_kind_of_variable_traces_under_strict_promotion(kind, dtype):
    variables = {
        "angle": Real(0, 360, periodic=True),
        "size": Integer(1, 99, log=True),
        "pinned": Real(2, 2),
        "pick": Choice([3, 1, 2]),
        "order": Permutation(4),
    }

    def step(algo, key):
        state = algo.init(key)
        x, state = algo.ask(key, state)
        return algo.tell(key, state, x["angle"], constraints=jnp.ones((3, 2), dtype))

    with (
        precision.scope(precision.DOUBLE),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        algo = kind(Torus(variables, dtype=dtype), batch_size=3)
        before, after = (
            jax.eval_shape(each, algo, jax.random.key(0)) for each in (kind.init, step)
        )
    assert jax.tree.leaves(before.search) == jax.tree.leaves(after.search)


@pytest.mark.parametrize(
    ("variables", "budget", "settings", "expected"),
    [
        ({"a": (0, 1), "b": (0, 1)}, 40, {}, (Surrogate, 1)),
        ({"a": (0, 1), "b": (0, 1)}, 40, {"constrained": True}, None),
        ({"a": (0, 1), "b": (0, 1)}, 40, {"compiled": True}, None),
        ({"a": (0, 1), "b": (0, 1)}, 40, {"from_x0": True}, None),
        ({"a": (0, 1), "b": (0, 1)}, 100, {}, None),
        ({"a": (0, 1), "b": (0, 1)}, 100, {"logarithmic": True}, (Surrogate, 1)),
        ({"a": (0, 1), "b": (0, 1)}, 100, {"batch_size": 1}, (Surrogate, 1)),
        ({"a": Real(np.zeros(5), 1)}, 300, {"logarithmic": True}, None),
        ({"a": Integer(1, 9, log=True)}, 300, {"batch_size": 8}, (Surrogate, 8)),
        ({"a": Integer(0, 9)}, 2000, {}, (Mixed, 6)),
        ({"a": Integer(0, 9)}, 2000, {"constrained": True}, None),
        ({"a": Integer(0, 9)}, 50_000, {}, None),
        ({"a": Choice([1, 2])}, 300, {"batch_size": 100}, (Mixed, 100)),
        ({"a": Choice([1, 2])}, 50_000, {"constrained": True}, (Mixed, 6)),
        ({"a": Permutation(20)}, 100, {}, (Mixed, 1)),
    ],
)
def test_the_choice_of_algorithm(variables, budget, settings, expected):
    algo = algorithm_for(Bounded(variables), budget, **{"batch_size": None} | settings)
    assert (algo and (type(algo), algo.batch_size)) == expected


def test_a_space_whose_points_cost_several_calls_is_left_to_portfolio():
    assert algorithm_for(Extended([0, 0], [1, 1]), 30, None) is None
