import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.spaces import Extended, Quotient

KEY = jax.random.key(0)


def chc(upper=5.0, **settings):
    return jaxga.CHC(Quotient([-5, -5], [upper, upper]), population_size=20, **settings)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    ("limits", "status", "success", "nfev"),
    [
        ({"max_evals": 105}, "BUDGET", True, 100),
        ({"max_evals": 105, "target": -1}, "BUDGET", False, 100),
        ({"max_evals": 1e4, "target": 1e3}, "TARGET", True, 10),
        ({"max_evals": 1e4, "stop": lambda state: state.nit == 7}, "STOPPED", True, 70),
    ],
)
def test_stops(limits, status, success, nfev):
    result = jaxga.run(chc(), bowl, KEY, **limits)
    assert (jaxga.Status(int(result.status)).name, result.success) == (status, success)
    assert result.nfev == nfev
    assert result.fun == pytest.approx(bowl(result.x))


def test_a_varying_cost_never_exceeds_the_budget():
    algo = jaxga.CHC(Extended([0] * 12, 1, extension=1), population_size=20)
    result = jaxga.run(algo, bowl, KEY, max_evals=105)
    assert result.nfev == 105
    assert result.fun == pytest.approx(bowl(result.x))


def test_no_finite_value_is_no_success():
    result = jaxga.run(chc(), lambda x: x[0] * jnp.nan, KEY, max_evals=100)
    assert not result.success
    assert "No finite value" in result.message


def test_history_thins_out_keeps_its_size_and_ends_at_the_result():
    short, long = (
        jaxga.run(chc(), bowl, KEY, max_evals=budget, record=lambda state: {"nit": state.nit})
        for budget in (50, 30_000)
    )
    assert short.history.fun.shape == long.history.fun.shape
    assert short.history.nfev[:7].tolist() == [10, 20, 30, 40, 50, 50, 50]
    steps = np.unique(long.history.recorded["nit"])
    assert steps[:17].tolist() == [*range(1, 16), 17, 19]
    assert (steps[8:] / steps[7:-1]).max() <= 1.14
    assert (long.history.nfev[-1], long.history.fun[-1]) == (long.nfev, long.fun)
    assert (np.diff(long.history.fun) <= 0).all()


def test_new_seeds_bounds_settings_budgets_lambdas_and_data_need_no_compile(compiles):
    def solve(seed, upper, divergence, budget, centre):
        centre, key = np.full(2, centre, np.float32), np.uint32([0, seed])
        algo = chc(upper, divergence=divergence)
        return jaxga.run(algo, lambda x: jnp.abs(x - centre).sum(), key, max_evals=budget).x

    np.testing.assert_allclose(solve(0, 5, 0.25, 3000, 1), 1, atol=0.1)
    assert compiles
    compiles.clear()
    np.testing.assert_allclose(solve(1, 7.5, 0.5, 4000, 6), 6, atol=0.1)
    assert not compiles


def test_a_changed_variable_is_never_served_stale():
    offset = 0.0

    def f(x):
        return bowl(x) + offset

    first = jaxga.run(chc(), f, KEY, max_evals=10).fun
    offset = 100.0
    assert jaxga.run(chc(), f, KEY, max_evals=10).fun == pytest.approx(first + 100)


def test_a_sweep_of_bounds_settings_and_data_is_a_vmap_inside_a_scan():
    def solve(upper):
        algo = chc(upper, crossover=jaxga.crossover.BLX(upper / 10))
        return jaxga.run(algo, lambda x: bowl(x - upper + 2), KEY, max_evals=4000, target=1e-3).x

    uppers = jnp.array([[3.0, 4.0], [5.0, 6.0]])
    _, x = jax.lax.scan(lambda _, row: (None, jax.vmap(solve)(row)), None, uppers)
    np.testing.assert_allclose(x[..., 0], uppers - 1, atol=0.05)


def test_noise_is_fresh_for_each_call_and_repeatable():
    algo, noise = chc(), jaxga.Noisy(lambda key, x: jax.random.uniform(key))
    state, first = algo.step(KEY, algo.init(KEY), noise)
    _, second = algo.step(KEY, state, noise)
    assert len({*first.fitness.tolist(), *second.fitness.tolist()}) == 20
    assert np.array_equal(algo.step(KEY, algo.init(KEY), noise)[1].fitness, first.fitness)


@pytest.mark.parametrize(
    ("f", "limits", "message"),
    [
        (lambda x: x, {}, r"shape \(\).*shape \(2,\)"),
        (lambda x: None, {}, "returned None"),
        (lambda x: float(x[0]), {}, "jaxga.minimize"),
        (lambda x: np.asarray(x).sum(), {}, "jaxga.minimize"),
        (jaxga.Separable(jnp.sum), {}, "leave the sum out"),
        (bowl, {"max_evals": 5}, "takes 10 calls"),
        (bowl, {"max_evals": 2**31}, "enable_x64"),
        (bowl, {"max_evals": 10.5}, "whole number"),
        (bowl, {"target": np.nan}, "target must be"),
        (bowl, {"x0": [0, 6]}, r"x0\[1\]"),
        (bowl, {"x0": [0]}, r"x0 must have shape \(2,\)"),
        (bowl, {"stop": lambda state: state.fitness > 0}, "one bool"),
    ],
)
def test_bad_arguments_are_explained(f, limits, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxga.run(chc(), f, KEY, **{"max_evals": 100, **limits})
