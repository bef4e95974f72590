"""Pytrees, starting points, auxiliary outputs, logarithms, grids, time and shared noise."""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxga
from jaxga._problem.variables import read_variables

BOX = [(-5, 5)] * 2
SMALL = functools.partial(jaxga.MGG, population_size=20, children=10)
small = functools.partial(jaxga.minimize, bounds=BOX, method=SMALL, seed=0, max_evals=1000)
BOTH_ROUTES = pytest.mark.parametrize("xp", [np, jnp])


def bowl(x, xp=np):
    return xp.sum((x - 1) ** 2, axis=-1)


@BOTH_ROUTES
def test_keys_keep_their_order_and_none_passes_through(xp):
    def f(p):
        scale, rate, frozen = p.values()
        assert frozen is None
        return xp.square(scale - 2) + (rate - 7) ** 2

    bounds = {"scale": 0, "rate": 0, "frozen": None}, {"scale": 9, "rate": 9, "frozen": None}
    result = small(f, bounds=bounds, max_evals=1001)
    assert list(result.x.values()) == [pytest.approx(2, abs=0.01), pytest.approx(7, abs=0.01), None]
    assert result.compiled == (xp is jnp)
    with pytest.warns(UserWarning, match=r"sorted keys \(x\['rate'\], x\['scale'\]\)"):
        limited = small(f, bounds=bounds, constraints=LinearConstraint([1, 0], 0, 5), jit=False)
    assert limited.x["rate"] <= 5


@BOTH_ROUTES
def test_leaves_keep_their_dtypes_unless_one_is_asked_for(xp):
    def f(x):
        kinds.add((x["a"].dtype.name, x["b"].dtype.name))
        return xp.square(x["a"].astype("float32") - 1) + (x["b"] - 1) ** 2

    kinds, lower = set(), {"a": jnp.bfloat16(-5), "b": jnp.float32(-5)}
    bounds = lower, jax.tree.map(abs, lower)
    result = small(f, bounds=bounds, jit=xp is jnp)
    assert kinds == {("bfloat16", "float32")}
    assert result.fun == pytest.approx(float(f(result.x)), abs=1e-8)
    assert result.fun < 1e-3
    assert small(f, bounds=bounds, dtype=float, jit=False, max_evals=10).x["a"].dtype == float


def test_a_tuple_of_two_lists_is_pairs_and_warns_where_it_could_be_two_sides():
    with pytest.warns(UserWarning, match=r"\[\(0, 1\), \(5, 10\)\].*np.array\(\[0, 1\]\)"):
        assert read_variables(([0, 1], [5, 10])).last.tolist() == [1, 10]
    with pytest.raises(ValueError, match=r"variable 0 .*curve_fit"):
        read_variables(([0, -1], [5, 10]))
    with warnings.catch_warnings(action="error"):
        for plain in (([-5, 5], [-5, 5]), ([0, 9], [1, 2]), [[0, 1], [5, 10]], ((0, 1), (5, 10))):
            read_variables(plain)


def test_every_row_of_x0_is_evaluated_first():
    points, x0 = [], np.linspace(-5, 5, 26).reshape(13, 2)
    small(lambda x: points.append(x) or 0.0, x0=x0, max_evals=20)
    assert np.array_equal(points[:13], x0)
    with pytest.raises(ValueError, match="13 points of x0"):
        small(bowl, x0=x0, max_evals=10)


@BOTH_ROUTES
@pytest.mark.parametrize("vectorized", [False, True])
def test_aux_is_that_of_the_returned_point(xp, vectorized):
    result = small(lambda x: (bowl(x, xp), {"twice": 2 * x}), has_aux=True, vectorized=vectorized)
    assert np.array_equal(result.aux["twice"], 2 * result.x)
    assert (result.compiled, result.nfev) == (xp is jnp, 1000)


def test_aux_survives_ties_a_reused_buffer_and_a_checkpoint(tmp_path):
    buffer = np.zeros(2)

    def f(x):
        buffer[:] = x
        return np.floor(bowl(x)), buffer

    for _ in range(2):
        result = small(f, has_aux=True, trials=3, max_evals=200, checkpoint=tmp_path / "run")
        assert (result.aux.tolist(), result.nfev) == (result.x.tolist(), 600)


@BOTH_ROUTES
def test_a_pair_needs_has_aux_and_has_aux_a_pair(xp):
    with pytest.raises(TypeError, match=r"f must return one number.*has_aux=True"):
        small(lambda x: (bowl(x, xp), x))
    with pytest.raises(TypeError, match="must return a pair"):
        small(lambda x: bowl(x, xp), has_aux=True)


@pytest.mark.parametrize("vectorized", [False, True])
def test_shared_noise_gives_each_batch_of_each_trial_one_key(vectorized):
    def f(key, x):
        keys.extend([tuple(jax.random.key_data(key).tolist())] * (x.size // 2))
        return bowl(x)

    keys = []
    small(jaxga.Noisy(f, shared=True), vectorized=vectorized, trials=2, max_evals=30)
    assert [len(set(keys[start : start + 10])) for start in range(0, 40, 10)] == [1] * 4
    assert len(set(keys)) == 4 + 20  # The calls that measure the result get a key each.


def test_shared_noise_in_compiled_code_cancels_within_a_batch():
    noise = jaxga.Noisy(lambda key, x: bowl(x, jnp) + 1e3 * jax.random.normal(key), shared=True)
    result = small(noise, max_evals=10)
    assert result.compiled
    assert result.x == pytest.approx(small(bowl, max_evals=10).x)


@BOTH_ROUTES
def test_log_finds_a_small_value_among_many_decades(xp):
    def f(x):
        return (xp.log10(x[0]) + 7) ** 2 + (x[1] - 1) ** 2

    result = small(f, bounds=[(1e-12, 1e3), (-5, 5)], log=[True, False], max_evals=2000)
    assert result.x == pytest.approx([1e-7, 1], rel=0.01)
    assert result.compiled == (xp is jnp)


def test_log_keeps_the_bounds_the_grid_and_x0_to_the_last_bit():
    points, bounds = [], [(0.1, 7.3), (1, 1000)]
    settings = {"log": True, "integrality": [False, True], "x0": [3.0, 10]}
    result = small(lambda x: points.append(x) or x[1] - x[0], bounds=bounds, **settings)
    points = np.array(points)
    assert (points[0].tolist(), result.x.tolist()) == ([3, 10], [7.3, 1])
    assert ((points >= [0.1, 1]) & (points <= [7.3, 1000])).all()
    assert not (points[:, 1] % 1).any()
    assert np.median(points[:20, 1]) < 150


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"log": [False, True]}, r"variable 1 .*above 0"),
        ({"log": [True] * 3}, "log must be shaped like the bounds"),
        ({"log": 2}, "True or False"),
        ({"bounds": [(1, 2)], "log": True, "periodic": True}, "periodic"),
        ({"max_time": 0}, "max_time must be above 0"),
        ({"max_time": "1"}, "number of seconds"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small(bowl, **settings)


@pytest.mark.parametrize("settings", [{}, {"method": SMALL, "boundary": "extended", "trials": 2}])
def test_no_point_of_a_small_grid_is_called_twice(settings):
    points, values = [], np.random.default_rng(0).random((5, 5, 5))

    def f(x):
        points.append(tuple(x))
        return values[tuple(x.astype(int))]

    result = jaxga.minimize(f, [(0, 4)] * 3, integrality=True, seed=0, max_evals=200, **settings)
    assert result.nfev == len(points) == len(set(points)) <= 125
    assert (result.success, result.fun) == (True, f(result.x))


def test_an_exhausted_grid_ends_the_search_and_its_memo_outlives_a_checkpoint(tmp_path):
    def f(x):
        points.append(tuple(x))
        return bowl(x)

    points, settings = [], {"bounds": [(0, 4)] * 2, "step": 1, "method": "auto", "max_evals": 10**9}
    small(f, **settings, checkpoint=tmp_path / "run", callback=lambda so_far: True)
    result = small(f, **settings, checkpoint=tmp_path / "run")
    assert (result.nfev, result.message) == (25, "Every point of the grid was tried.")
    assert len(points) == 25 + 10  # Nine calls recognise f, and one checks the result.


def test_a_noisy_function_on_a_grid_is_called_again():
    result = small(jaxga.Noisy(lambda key, x: 0.0), bounds=[(0, 1)] * 2, step=1, max_evals=50)
    assert result.nfev == 50


def test_max_time_ends_a_batch_half_way_and_keeps_its_best(monkeypatch):
    def f(x):
        values.append(bowl(x))
        return values[-1]

    values = []
    monkeypatch.setattr(time, "monotonic", lambda: float(len(values)))
    result = small(f, max_time=24.5)
    assert (result.success, result.nfev, result.fun) == (True, 25, min(values))
    assert "raise max_time" in result.message
    assert not small(f, max_time=5, target=-1).success


def test_max_time_ends_a_compiled_search():
    result = small(lambda x: bowl(x, jnp), max_time=0.3, max_evals=10**12, jit=True)
    assert (result.success, result.status) == (True, jaxga.Status.BUDGET)
    assert result.fun == pytest.approx(bowl(result.x), abs=1e-12)


@pytest.mark.parametrize("method", ["g3", "de", "es", "openes"])
def test_the_newer_methods_have_names(method):
    assert small(bowl, method=method, max_evals=20_000, target=1e-2).success
