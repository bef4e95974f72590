"""The one number that puts feasible points first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from jaxga._evaluate.host import Evaluator
from jaxga._evaluate.traced import TracedProblem
from jaxga._problem.constraints import is_infeasible, ranked, read_constraints
from jaxga._problem.problem import Problem
from jaxga._problem.variables import read_variables
from jaxga._runtime.versions import enable_x64


def problem_with(constraints):
    variables = read_variables([(0, 9)] * 2)
    return Problem(jnp.sum, (), variables, 1.0, read_constraints(constraints, variables.layout))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [ranked, jax.jit(ranked)])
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
    problem, x = problem_with(constraints), np.array([2.0, 3.0])
    evaluator = Evaluator(problem)
    assert evaluator.excess(evaluator.constraint_values(x[None]), 0).tolist() == [excess]
    _, total, largest, _ = TracedProblem.of(problem, np.dtype(np.float32)).constraints(x)
    assert (total, largest) == pytest.approx((sum(excess), max(excess)), rel=1e-5)


@pytest.mark.parametrize("constraint", [lambda x: x[0] < 1, lambda x: None])
def test_a_constraint_that_returns_no_number_is_refused(constraint):
    with pytest.raises(TypeError, match="return a - b"):
        Evaluator(problem_with(constraint)).constraint_values(np.ones((3, 2)))
