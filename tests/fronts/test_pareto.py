"""Most of these have two variables, two objectives and one budget, and so share a program."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxga

BOX = [(-5, 5), (-5, 5)]
USUAL = {"max_evals": 601, "seed": 0}


def bowls(x):
    return np.array([x @ x, (x - 2) @ (x - 2)])


def recorded(f):
    def wrapped(x):
        wrapped.values.append(f(x))
        return wrapped.values[-1]

    wrapped.values = []
    return wrapped


def front_of(values):
    values = np.unique(np.array(values, float), axis=0)
    values = values[np.isfinite(values).all(axis=1)]
    one, other = values[:, None], values[None]
    return values[~((one <= other).all(axis=2) & (one < other).any(axis=2)).any(axis=0)]


@pytest.fixture(scope="module")
def front():
    return jaxga.pareto(bowls, BOX, **USUAL)


def test_the_result_is_the_sorted_front_of_all_calls(front):
    again = jaxga.pareto(f := recorded(bowls), BOX, **USUAL, keep_evaluations=True)
    np.testing.assert_array_equal(again.x, front.x)
    np.testing.assert_array_equal(front.fun, front_of(f.values))
    np.testing.assert_array_equal(front.fun, list(map(bowls, front.x)))
    np.testing.assert_array_equal(again.evaluations["fun[1]"], np.array(f.values)[:, 1])
    assert (front.success, front.nfev, len(f.values), front.cap) == (True, 601, 601, 1000)
    assert front.hypervolume([8, 8]) == pytest.approx(64 * 5 / 6, rel=0.01)
    assert front.hypervolume() == pytest.approx((1.21 - 1 / 6) / 1.21, rel=0.01)


def test_a_compromise_follows_the_weights(front):
    front = pickle.loads(pickle.dumps(front))
    even, leaning = front.compromise(), front.compromise([4, 1])
    np.testing.assert_allclose([even.fun, leaning.fun], [[2, 2], [8 / 9, 32 / 9]], atol=0.1)
    np.testing.assert_array_equal(even.fun, front.fun[even.row])
    assert front.compromise([1, 0]).row == 0
    with pytest.raises(ValueError, match="for each of the 2 objectives"):
        front.compromise([1, 2, 3])


def test_units_and_directions_change_nothing(front):
    units = np.array([-(2.0**40), 2.0**-30])
    other = jaxga.pareto(lambda x: bowls(x) * units, BOX, **USUAL, maximize=[True, False])
    np.testing.assert_array_equal(other.x, front.x)
    np.testing.assert_array_equal(other.fun, front.fun * units)
    assert other.hypervolume(8 * units) == pytest.approx(front.hypervolume([8, 8]) * 2**10)
    assert other.compromise().row == front.compromise().row


def test_nan_and_failures_rank_last():
    def f(x):
        if x[1] < 0:
            raise RuntimeError("no mesh")
        return [-1, np.nan] if x[0] < 1 else bowls(x)

    with ThreadPoolExecutor(2) as workers:
        front = jaxga.pareto(f, BOX, **USUAL, on_error="skip", workers=workers)
    assert (front.success, front.nfail > 0, front.nfev <= 601) == (True, True, True)
    np.testing.assert_allclose(front.fun.min(axis=0), [1, 0], atol=0.1)
    nothing = jaxga.pareto(lambda x: [1, np.nan], BOX, **USUAL)
    assert (nothing.success, nothing.hypervolume(), len(nothing.x)) == (False, 0, 1)
    assert "No finite value" in nothing.message


def test_a_failed_search_keeps_its_front_and_resumes_to_the_same_end(front, tmp_path):
    def failing(x):
        if len(f.values) == 311:
            raise KeyError("licence")
        return bowls(x)

    with pytest.raises(KeyError) as caught:
        jaxga.pareto(f := recorded(failing), BOX, **USUAL, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(caught.value.result.fun, front_of(f.values))
    resumed = jaxga.pareto(f := recorded(bowls), BOX, **USUAL, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.x, front.x)
    assert (resumed.nfev, len(f.values) < 310) == (601, True)
    with pytest.raises(ValueError, match="another problem"):
        jaxga.pareto(lambda x: bowls(x) * [1, 2], BOX, **USUAL, checkpoint=tmp_path / "run")


def test_a_callback_sees_the_front_so_far_and_may_stop():
    def callback(so_far):
        np.testing.assert_array_equal(so_far.fun, front_of(f.values))
        return so_far.nfev > 100

    front = jaxga.pareto(f := recorded(bowls), BOX, **USUAL, callback=callback)
    assert (front.success, front.nfev) == (False, 101)


def test_choices_orders_and_integers_under_a_constraint():
    prices, towns = {"van": 1, "lorry": 3, "bike": 0}, [0, 4, 1, 3, 2, 5]

    def f(x):
        length = np.abs(np.diff(x["route"])).sum()
        assert x["crew"] <= 1 + prices[x["kind"]]
        return length + x["crew"], prices[x["kind"]] + x["route"].index(3), 6 / x["crew"]

    kinds, route = jaxga.Choice(list(prices)), jaxga.Permutation(towns)
    front = jaxga.pareto(
        f,
        {"kind": kinds, "crew": jaxga.Integer(1, 5), "route": route},
        constraints=lambda x: x["crew"] - 1 - prices[x["kind"]],
        max_evals=1000,
        seed=0,
    )
    every = [
        f({"kind": kind, "crew": crew, "route": order})
        for kind, order in itertools.product(prices, itertools.permutations(towns))
        for crew in range(1, 2 + prices[kind])
    ]
    np.testing.assert_array_equal(front.fun, front_of(every))
    best = front.compromise()
    np.testing.assert_array_equal(f(best.x), best.fun)


def test_a_compiled_front_holds_the_users_own_values():
    def f(x, limit):
        return jnp.stack([x @ x, (x - 2) @ (x - 2)]), limit - x[0]

    front = jaxga.pareto(jaxga.Constrained(f), BOX, args=(1.0,), **USUAL)
    assert (front.compiled, front.success, front.x[:, 0].min() >= 1 - 1e-7) == (True, True, True)
    np.testing.assert_array_equal(front.fun, [f(x, 1.0)[0] for x in front.x])
    np.testing.assert_array_equal(front.fun, front_of(front.fun))
    np.testing.assert_allclose(front.x[[0, -1]], [[1, 0], [2, 2]], atol=0.1)
    nothing = jaxga.pareto(jaxga.Constrained(f), BOX, args=(6.0,), **USUAL)
    assert (nothing.success, nothing.x[0, 0], nothing.maxcv.tolist()) == (False, 5, [1])
    with pytest.raises(ValueError, match="No feasible point"):
        nothing.compromise()


@pytest.mark.slow
def test_a_feasible_region_that_sampling_misses_and_one_that_is_empty():
    def f(x):
        assert abs(x[0] - 1) <= 1e-4
        return bowls(x)

    front = jaxga.pareto(f, BOX, **USUAL, constraints=lambda x: abs(x[0] - 1) - 1e-4)
    np.testing.assert_allclose(front.x[[0, -1]], [[1, 0], [1, 2]], atol=0.1)
    nothing = jaxga.pareto(bowls, BOX, **USUAL, constraints=lambda x: 1 + x @ x)
    assert not nothing.success
    np.testing.assert_allclose(nothing.maxcv, [1], atol=1e-4)
    np.testing.assert_array_equal(nothing.fun, [bowls(nothing.x[0])])


@pytest.mark.slow
def test_a_front_follows_an_equality():
    circle = NonlinearConstraint(lambda x: x @ x, 4, 4)
    front = jaxga.pareto(lambda x: x, BOX, constraints=circle, max_evals=2000, seed=0)
    np.testing.assert_allclose((front.x**2).sum(axis=1), 4, atol=1.01e-6)
    assert front.hypervolume([0, 0]) == pytest.approx(np.pi, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "nsga2", "boundary": "quotient"},
        {"batch_size": 1, "dtype": np.float32},
        {"batch_size": 1100, "max_evals": 8801},
        {"workers": 2, "asynchronous": True},
    ],
    ids=str,
)
def test_other_methods_and_widths(settings):
    front = jaxga.pareto(bowls, BOX, **USUAL | settings)
    assert len(front.x) <= 1000
    np.testing.assert_allclose(front.fun, list(map(bowls, front.x)), 1e-6)
    assert front.hypervolume([8, 8]) == pytest.approx(64 * 5 / 6, rel=0.03)


@pytest.mark.parametrize(
    ("f", "settings", "words"),
    [
        (lambda x: x @ x, {}, "use jaxga.minimize"),
        (lambda x: [0] * (2 + (x[0] > 4)), {}, "keep their number fixed"),
        (bowls, {"maximize": [True] * 3}, "3 entries for 2 objectives"),
        (bowls, {"method": "de"}, "'auto', 'nsga2'"),
        (bowls, {"method": jaxga.DE}, "for f's 2 objectives"),
        (bowls, {"boundary": "extended"}, "on no front"),
        (bowls, {"batch_size": 601}, "max_evals"),
        (jaxga.Noisy(bowls), {}, "luckiest draws"),
    ],
)
def test_bad_input_is_refused(f, settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxga.pareto(f, BOX, **USUAL | settings)
