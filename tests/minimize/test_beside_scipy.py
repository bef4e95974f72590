"""Each row that docs/migrating.md calls the same, run by both libraries."""

import functools

import numpy as np
import pytest
from scipy import optimize

import jaxga

PAIRS = [(-5, 5), (-5, 5)]
SMALL = functools.partial(jaxga.MGG, population_size=20, children=10)


def bowl(x, a=1.3):
    return float(np.sum((x - a) ** 2))


def ours(f, bounds=PAIRS, rng=0, **keywords):
    return jaxga.minimize(
        f, bounds, seed=rng, method=SMALL, max_evals=3000, polish=True, **keywords
    )


def scipys(f, bounds=PAIRS, rng=0, **keywords):
    updating = "deferred" if "workers" in keywords else "immediate"
    keywords |= {"tol": 1e-6, "updating": updating, "polish": False}
    return optimize.differential_evolution(f, bounds, rng=rng, **keywords)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"bounds": optimize.Bounds([-5, 2], [5, 5])},
        {"bounds": np.array([[-5, 1], [2, 5]])},
        {"args": (2.5,)},
        {"x0": [1, 2]},
        {"integrality": [True, False]},
        {"integrality": [True]},
        {"rng": np.random.SeedSequence(3)},
        {"rng": np.random.default_rng(3)},
        {"workers": map},
        {"constraints": optimize.LinearConstraint([[1, 1]], -np.inf, 1)},
        {"constraints": [optimize.NonlinearConstraint(lambda x: x @ x, 0, 1)]},
        {"constraints": optimize.Bounds([-9, -9], [0, 9])},
    ],
    ids=lambda keywords: next(iter(keywords), "plain"),
)
def test_a_keyword_means_the_same(keywords):
    one, other = ours(bowl, **keywords), scipys(bowl, **keywords)
    assert one.x == pytest.approx(other.x, abs=0.03)
    assert one.fun == pytest.approx(other.fun, abs=1e-2)
    assert one.success == other.success
    assert {"x", "fun", "success", "message", "nfev", "nit"} <= one.keys() & other.keys()


@pytest.mark.parametrize("solve", [ours, scipys])
def test_none_stands_for_no_arguments(solve):
    assert solve(lambda x: bowl(x), args=None).fun < 1e-6


@pytest.mark.parametrize("solve", [ours, scipys])
def test_each_form_of_callback_gets_the_same_kind_of_argument(solve):
    seen = []

    def with_convergence(xk, convergence=0):
        seen.append(xk + convergence)
        return True

    def by_keyword(*, intermediate_result):
        seen.append(intermediate_result.x)
        raise StopIteration

    def by_position(intermediate_result):
        seen.append(intermediate_result.x)
        return True

    results = [solve(bowl, callback=each) for each in (with_convergence, by_keyword, by_position)]
    assert [result.success for result in results] == [False] * 3
    assert np.shape(seen) == (3, 2)
