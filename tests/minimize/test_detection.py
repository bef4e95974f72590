"""Which objectives are compiled, and what finding that out costs them."""

import functools
import itertools
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxga
from jaxga._minimize.arguments.bounds import read_bounds
from jaxga._minimize.arguments.constraints import read_constraints
from jaxga._minimize.arguments.problem import Problem
from jaxga._minimize.compiled.detection import choose_route

WEIGHTS = np.array([1.0, 2.0])
TICKS = itertools.count()
global_calls = 0


def route(f, *args, jit=None, constraints=None, dtype=None):
    layout = read_bounds([(0, 1)] * 2, None)[2]
    problem = Problem(f, args, layout, 1.0, read_constraints(constraints, 2), vectorized=False)
    return choose_route(problem, 2, jit, dtype)


def helper(x):
    return jnp.cos(x)


class Model:
    def __init__(self):
        self.settings = {"layers": [helper]}

    def __call__(self, x):
        return self.settings["layers"][0](x).sum()


def imports_jax_itself(x):
    import jax.numpy

    return jax.numpy.sum(x)


def builds_a_local_list(x):
    terms = []
    for value in x:
        terms.append(jnp.sin(value))
    return sum(terms)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: (WEIGHTS * x**2).sum(),
        lambda x: helper(x).sum() * np.pi,
        lambda x: jnp.dot(np.random.default_rng(0).random(2), x),
        jnp.sum,
        jax.jit(lambda x: x[0]),
        functools.partial(lambda a, x: helper(a * x)[0], 2),
        Model(),
        Model().__call__,
        imports_jax_itself,
        builds_a_local_list,
        jaxga.problems.rastrigin,
        jaxga.Separable(jnp.square),
        jaxga.Noisy(lambda key, x: x[0] + jax.random.normal(key)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_jax_code_and_plain_arithmetic_are_compiled_in_float64(f):
    chosen = route(f)
    assert chosen.traced is not None
    assert chosen.dtype == np.float64


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum(x**2),
        lambda x: math.sin(x[0]),
        lambda x: x[0] if x[1] > 0 else 0,
        lambda x: float(jnp.sum(x)),
        lambda x: jnp.sum(x) + np.random.default_rng().normal(),
        lambda x: jnp.sum(x + np.random.default_rng().normal(size=2)),
        lambda x: jnp.sum(x) + time.perf_counter(),
        lambda x: jnp.sum(x) + next(TICKS),
    ],
)
def test_untraceable_or_changing_code_goes_to_the_host(f):
    assert route(f).traced is None


def test_python_that_could_notice_a_trace_is_not_traced(capsys):
    listed, array, local_calls = [], np.zeros(1), 0

    def counts_locally(x):
        nonlocal local_calls
        local_calls += 1
        return x @ x

    def counts_globally(x):
        global global_calls
        global_calls += 1
        return x @ x

    def counts_in_an_array(x):
        array[0] += 1
        return x @ x

    for f in (counts_locally, counts_globally, counts_in_an_array, lambda x: print(x) or x @ x):
        assert route(f).traced is None
    assert route(lambda x, log: log.append(x) or x @ x, listed).traced is None
    assert (listed, array[0], local_calls, global_calls) == ([], 0, 0, 0)
    assert capsys.readouterr().out == ""


def test_an_installed_library_counts_as_jax_only_if_it_imports_jax():
    calls = []

    def checks_its_point(x):
        calls.append(1)
        assert x[0] == pytest.approx(0.5, abs=0.5)
        return x[0]

    assert (route(checks_its_point).traced, calls) == (None, [])
    assert route(lambda x: optax.huber_loss(x).sum()).traced is not None


def test_jax_code_that_keeps_its_points_gets_real_ones():
    points = []
    chosen = route(lambda x: points.append(x) or jnp.sum(x))
    assert (chosen.traced, chosen.noticed_calls, points) == (None, 0, [])


def test_side_effects_of_compiled_jax_code_get_a_warning():
    calls = []
    with pytest.warns(UserWarning, match="jit=False"):
        assert route(lambda x: calls.append(1) or jnp.sum(x)).traced is not None


def test_code_written_for_float32_runs_in_float32():
    def scans(x):
        return jax.lax.scan(lambda total, v: (total + v, None), jnp.float32(0), x)[0]

    def draws_its_own_constants(x):
        return jax.random.normal(jax.random.key(0), (2,)) @ x

    for f in (scans, draws_its_own_constants):
        chosen, x = route(f), jnp.array([0.25, 0.5])
        assert chosen.dtype == np.float32
        assert chosen.traced.f(x) == f(x)


def test_jit_forces_either_route():
    assert route(jnp.sum, jit=False).traced is None
    assert route(lambda x: np.sum(x**2), jit=True).traced is not None
    with pytest.raises(TypeError, match="jit=True, but JAX cannot trace"):
        route(lambda x: float(x[0]), jit=True)


def test_constraints_are_compiled_only_with_jax_code_and_all_together():
    assert route(jnp.sum, constraints=lambda x: [x[0] - 1, x[1]]).traced is not None
    assert route(jnp.sum, constraints=lambda x: np.array([x[0] - 1])).traced is None
    assert route(lambda x: x[0], constraints=lambda x: x[1] - 1).traced is None
