"""The one number that puts feasible points first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxga
from jaxga._engine.ranking import feasible_first, is_infeasible, violation_in
from jaxga._runtime.versions import enable_x64

POINT = [(2, 2), (3, 3)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [feasible_first, jax.jit(feasible_first)])
def test_feasible_beats_infeasible_beats_nan_at_every_scale(dtype, rank):
    tiny, huge = np.finfo(dtype).tiny, np.finfo(dtype).max
    feasible = [(value, 0) for value in (-huge, 0, 1e-20, 1e20, huge)]
    infeasible = [(-huge, tiny), (np.nan, 1e-20), (5, 1), (0, 1.0001), (0, 1e30), (0, np.inf)]
    values, violations = np.array([*feasible, *infeasible, (np.nan, 0)], dtype).T.copy()
    with enable_x64():
        fitness = np.asarray(rank(values, violations))
    assert (fitness[1:] > fitness[:-1]).all()
    assert np.array_equal(fitness[:4], values[:4])
    assert np.array_equal(is_infeasible(fitness), violations > 0)
    np.testing.assert_allclose(violation_in(fitness), violations, 1e-5)


@pytest.mark.parametrize(
    ("constraints", "excess"),
    [
        (lambda x: x[0] - 1, [1]),
        (lambda x: [x[0] - 4, x[1] - 1], [0, 2]),
        (lambda x: x[0] * np.nan, [np.inf]),
        (NonlinearConstraint(lambda x: x * x, [5, 0], [6, 7]), [1, 2]),
        (LinearConstraint([[1, 1], [1, -1]], 0, 4), [1, 1]),
        (LinearConstraint(sparse.csr_array([[1.0, 1.0]]), 1, 1), [4]),
        (Bounds(0, 2.5), [0, 0.5]),
        ({"type": "ineq", "fun": lambda x, a: x - a, "args": (2.5,)}, [0.5, 0]),
        ({"type": "INEQ", "fun": lambda x: x - 2.5}, [0.5, 0]),
        ([{"type": "eq", "fun": lambda x: x[0] - 5}, lambda x: x[1]], [3, 3]),
    ],
)
def test_every_form_gives_its_violations_on_the_host_and_compiled(constraints, excess):
    algo = jaxga.MGG(jaxga.spaces.Bounded([2, 3], [2, 3]), population_size=4, children=2)
    key = jax.random.key(0)
    margins = jaxga.run(
        algo, jnp.sum, key, max_evals=2, constraints=constraints
    ).state.best_score.margins
    total = np.nan_to_num(np.maximum(margins, 0), nan=np.inf, posinf=np.inf).sum()
    assert total == pytest.approx(sum(excess), rel=1e-5)
    on_host = jaxga.minimize(np.sum, POINT, constraints=constraints, method="mgg", jit=False)
    assert on_host.maxcv == max(excess)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: x[0] < 1,
        lambda x: None,
        lambda x: [x.max() - 2, x.sum() >= 5],
        lambda x: {"a": x > 0},
    ],
)
def test_a_constraint_that_returns_no_number_is_refused(constraint):
    with pytest.raises(TypeError, match="return a - b"):
        jaxga.minimize(np.sum, POINT, constraints=constraint)
    algo = jaxga.MGG(jaxga.spaces.Bounded([0, 0], [1, 1]))
    with pytest.raises(TypeError, match="return a - b"):
        jaxga.run(algo, jnp.sum, jax.random.key(0), max_evals=100, constraints=constraint)
