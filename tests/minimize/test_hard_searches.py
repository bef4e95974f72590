"""Problems on which the default search was once poor, against SciPy's answers."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxga
from jaxga._engine.records import Offer
from jaxga.algorithms.descent.base import RESUME


def search(f, bounds, seed=0, **settings):
    return jaxga.minimize(f, bounds, seed=seed, jit=False, progress=False, **settings)


@pytest.mark.parametrize("dim", [150, 300])
@pytest.mark.slow_unless("300")
def test_a_quadratic_in_hundreds_of_variables_takes_as_many_calls_as_lbfgsb(dim):
    rng, bounds, values = np.random.default_rng(0), [(-5, 5)] * dim, []
    centre, weights = rng.uniform(-4, 4, dim), np.logspace(0, 1, dim)

    def f(x):
        values.append(weights @ (x - centre) ** 2)
        return values[-1]

    optimize.minimize(f, rng.uniform(-5, 5, dim), bounds=bounds, options={"ftol": 0, "maxiter": 25})
    calls = np.flatnonzero(np.array(values) < 1e-6)[0]
    assert search(f, bounds, max_evals=int(1.2 * calls), target=1e-6).fun <= 1e-6


def test_a_sine_is_fitted_in_most_runs():
    """On such problems SciPy's DE solves two in three."""

    def solved(seed):
        rng = np.random.default_rng(seed)
        times, truth = rng.uniform(0, 100, 200), rng.uniform([1, 0, 0.5], [3, 2 * np.pi, 19])

        def wave(p):
            return p[0] * np.sin(p[2] * times + p[1])

        def misfit(p):
            return np.sum((wave(p) - wave(truth)) ** 2)

        bounds = [(0, 5), (0, 2 * np.pi), (0.1, 20)]
        return search(misfit, bounds, seed, max_evals=3000, target=1e-6).fun <= 1e-6

    assert sum(map(solved, range(30))) >= 25


@pytest.mark.slow
def test_500_constraints_and_an_equality_in_200_variables_are_met():
    rng = np.random.default_rng(0)
    matrix, centre = rng.normal(size=(500, 200)), rng.normal(size=200)
    constraints = [
        optimize.LinearConstraint(matrix, -np.inf, 1),
        optimize.LinearConstraint(np.ones((1, 200)), 0.5, 0.5),
    ]

    def f(x):
        return np.sum((x - centre) ** 2)

    best = optimize.minimize(f, 0 * centre, jac=lambda x: 2 * (x - centre), constraints=constraints)
    target = best.fun * (1 + 1e-3)
    result = search(f, [(-5, 5)] * 200, constraints=constraints, max_evals=10_000, target=target)
    assert result.fun <= target
    assert (matrix @ result.x).max() <= 1
    assert abs(result.x.sum() - 0.5) <= 1e-6


@pytest.mark.parametrize("whole", [[1, 0] * 6, [0, 1] * 6, [1] * 12], ids=["even", "odd", "all"])
def test_a_transport_plan_with_whole_numbers_is_as_cheap_as_milps(whole):
    rng = np.random.default_rng(sum(whole[:3]))
    sums = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
    totals, costs = sums @ rng.integers(0, 20, 12), rng.uniform(1, 10, 12)
    balance, whole = optimize.LinearConstraint(sums, totals, totals), np.array(whole, bool)
    best = optimize.milp(costs, constraints=balance, integrality=whole, bounds=(0, 60)).fun
    result = search(
        lambda x: costs @ x,
        [(0, 60)] * 12,
        constraints=balance,
        integrality=whole,
        max_evals=3000,
        target=1.001 * best,
    )
    assert result.fun <= 1.001 * best
    np.testing.assert_allclose(sums @ result.x, totals, rtol=0, atol=1.01e-6)
    assert (result.x[whole] % 1 == 0).all()


def test_a_released_descent_that_ignored_many_constraints_goes_on_from_its_point():
    then = jaxga.Portfolio(jaxga.spaces.Bounded([-5] * 6, [5] * 6))
    key, now = jax.random.key(0), then._offered(Offer(margins=400))
    old = then.init(key)
    descent, point = old.search.descent, np.arange(6, dtype=np.float32)
    descent = descent.with_walk(descent.walk._replace(phase=RESUME + 1), point=point)
    new = jaxga.restore(now, old.replace(search=old.search.replace(descent=descent))).search
    assert new.descent.notes.jacobian.shape == (6, 400)
    assert new.descent.walk.phase == RESUME
    np.testing.assert_array_equal(new.descent.point, point)
    np.testing.assert_array_equal(new.packed_control, old.search.packed_control)
