"""A traced function is its code, which selects a program, and its data, which is an argument."""

import functools
import gc
import warnings

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxga
from jaxga._runtime import compiling
from jaxga._runtime.tracing import trace
from jaxga.algorithms.base import traced_for

X = np.float32([[0.5, 1], [2, 3]])
SHIFT = 1.0
TABLE = np.ones(2)
apply = compiling.jit(lambda f, x: f(x))
slope = compiling.jit(lambda f, x: jax.grad(lambda x: f(x).sum())(x))


def table(value):
    return np.full((600, 2), value)


def with_rule(value):
    f = jax.custom_jvp(lambda x: x * 2)
    f.defjvp(lambda xs, ts: (f(*xs), value * ts[0]))
    return f


def with_backward_rule(value):
    f = jax.custom_vjp(lambda x: x * 2)
    f.defvjp(lambda x: (f(x), None), lambda _, g: (value * g,))
    return f


def with_callback(value):
    return lambda x: jax.pure_callback(lambda y: (y + value).astype(x.dtype), x, x)


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x: x * c,
        lambda c: lambda x: x ** (c + 0.25),
        lambda c: lambda x: jnp.where(x > c, c, x) + jax.nn.relu(x - c),
        lambda c: lambda x: jax.random.uniform(jax.random.key(c)),
        lambda c: jax.jit(jax.jit(lambda x: x + c + jnp.mean(x[0] * table(c)))),
        lambda c: jax.checkpoint(lambda x: x + c),
        lambda c: lambda x: lax.cond(x[0, 0] > 0, lambda: x + c, lambda: x),
        lambda c: lambda x: lax.fori_loop(0, 3, jax.jit(lambda i, y: y * c + i), x),
        lambda c: lambda x: lax.scan(lambda s, row: (s * c + row, s - x[1]), x[0], x, reverse=True),
        lambda c: lambda x: lax.while_loop(lambda y: y.sum() < x.sum() * c, lambda y: y + c * x, x),
    ],
)
def test_new_data_at_any_depth_gives_new_values_from_the_same_code(make):
    one, other = (trace(make(c), X) for c in (1, 2))
    assert one.code is other.code
    for traced, c in ((one, 1), (other, 2)):
        np.testing.assert_allclose(
            *map(np.hstack, map(leaves, (apply(traced, X), make(c)(X)))), 1e-6
        )


def leaves(tree):
    return [np.ravel(leaf) for leaf in jax.tree.leaves(tree)]


@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        (lambda op: op, jnp.sin, jnp.cos),
        (lambda n: lambda x: x**n, 2, 3),
        (lambda n: lambda x: x**n, 2.0, 0.5),
        (lambda axis: lambda x: x.sum(axis), 0, 1),
        (lambda digits: lambda x: jnp.round(x, digits), 1, 2),
        (lambda way: lambda x: lax.sub(*(x, jnp.sin(x))[::way]), 1, -1),
        (lambda which: lambda x: (jnp.sin(x), jnp.cos(x))[which], 0, 1),
        (lambda n: lambda x: lax.fori_loop(0, n, lambda _, y: jnp.sin(y), x), 2, 3),
        (lambda c: jax.custom_jvp(jax.jit(lambda x: x[0] * table(c))), 1.0, 2.0),
        (lambda c: lambda x: jax.debug.callback(lambda y: print(y, c), x), 1.0, 2.0),
        (with_callback, 1.0, 2.0),
        (with_rule, 1.0, 2.0),
        (with_backward_rule, 1.0, 2.0),
    ],
)
def test_whatever_is_not_data_is_part_of_the_code(make, one, other):
    def code(value):
        f = make(value)
        if isinstance(f, jax.custom_jvp) and f.jvp is None:
            f.defjvps(None)
        return trace(f, X).code

    first = code(one)
    assert first is code(one) is not code(other)


@pytest.mark.parametrize("make", [with_rule, with_backward_rule])
def test_a_corrected_derivative_rule_is_used(make):
    assert [slope(trace(make(value), X), X)[0, 0] for value in (5.0, 2.0)] == [5, 2]


def test_an_array_that_is_changed_in_place_is_read_again():
    data = np.ones(2)
    kept = [trace(lambda x: x + data, X), trace(jax.jit(lambda x: x + data), X)]
    data += 2
    assert apply(trace(lambda x: x + data, X), X)[0, 1] == 4
    assert [apply(traced, X)[0, 1] for traced in kept] == [2, 2]


def shifted(x):
    return x + SHIFT * TABLE


def counted_shift(_, x):
    return shifted(x)


def scanned_shift(scale, x, _):
    return scale * shifted(x), None


scan_body = functools.partial(scanned_shift, 1)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: lax.fori_loop(0, 1, counted_shift, x),
        lambda x: lax.fori_loop(0, (x[0, 0] > 0).astype(int), counted_shift, x),
        lambda x: lax.scan(scan_body, x, length=1)[0],
        lambda x: lax.cond(x[0, 0] > 0, shifted, jnp.sin, x),
        lambda x: jax.checkpoint(shifted)(x),
    ],
)
def test_a_named_body_reads_its_globals_again(f, monkeypatch):
    monkeypatch.setitem(globals(), "TABLE", np.ones(2))
    assert apply(trace(f, X), X)[0, 1] == f(X)[0, 1] == 2
    monkeypatch.setitem(globals(), "SHIFT", 3.0)
    assert apply(trace(f, X), X)[0, 1] == 4


class Stateful:
    def __init__(self):
        self.key, self.store = jax.random.key(0), {}

    def __call__(self, x):
        self.key, key = jax.random.split(self.key)
        if not hasattr(self, "weights"):
            self.weights = self.store["weights"] = jnp.ones(2) * 2
        return x @ self.weights + 0 * jax.random.normal(key)


def test_a_trace_leaves_no_tracer_in_the_function():
    f = Stateful()
    trace(f, X)
    assert f.store == {}
    assert f(X).tolist() == [3, 10]


def test_only_recent_programs_are_kept(monkeypatch, compiles):
    monkeypatch.setattr(compiling, "_recent", type(compiling._recent)())
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 2)

    def programs_after(*powers):
        for n in powers:
            assert np.asarray(apply(trace(lambda x, n=n: x**n, X), X))[1, 0] == 2**n
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    held = programs_after(11, 12, 11, 13, 11)
    assert len(compiles) == 3
    assert programs_after(*range(14, 20)) == held


def test_a_compiler_option_that_xla_lacks_is_skipped(monkeypatch):
    monkeypatch.setattr(compiling, "_refused_options", set())
    options = {"xla_gone": 1, "xla_gone_too": True, "xla_cpu_prefer_vector_width": 512}
    assert compiling.Program(lambda x: x + 1, options, {})(1) == 2
    assert compiling._refused_options == {"xla_gone", "xla_gone_too"}


def test_run_follows_new_data_with_no_new_compile(compiles):
    algo = jaxga.MGG(jaxga.spaces.Bounded([-5], [5]), population_size=20, children=10)

    def fit(f):
        return jaxga.run(algo, f, key, max_evals=1000).x.item()

    key, data = jax.random.key(0), np.ones(1000)
    assert fit(jax.jit(lambda x: jnp.mean((x[0] - data - 0.5) ** 2))) == pytest.approx(
        1.5, abs=0.01
    )
    compiles.clear()
    data -= 4
    assert fit(jax.jit(lambda x: jnp.mean((x[0] - data - 1) ** 2))) == pytest.approx(-2, abs=0.01)
    assert compiles == []


def guarded(fallback):
    def f(x):
        try:
            return float(x @ x)
        except Exception:
            return fallback(x)

    return f


def test_the_pure_api_says_when_a_trace_is_not_f():
    algo = jaxga.MGG(jaxga.spaces.Bounded([-5, -5], [5, 5]), population_size=20, children=10)

    def traced(f, **settings):
        return traced_for(algo, f, (), **{"vectorized": False, "has_aux": False} | settings)

    with pytest.raises(TypeError, match="returns a constant"):
        jaxga.run(algo, guarded(lambda x: 1e10), jax.random.key(0), max_evals=10)
    with pytest.warns(UserWarning, match="always takes that except branch"):
        traced(guarded(jnp.sum))
    with pytest.warns(UserWarning, match="jaxga.Noisy"):
        traced(lambda x: x @ x + np.random.rand())  # noqa: NPY002
    for f in (lambda x: x[2], lambda x: x[-3], jax.jit(lambda x: x[np.array([0, 2])].sum())):
        with pytest.raises(IndexError, match=r"index (2|-3) is out of bounds"):
            traced(f)
    with pytest.raises(IndexError, match="index 2 is out of bounds"):
        traced(lambda x: x[:, 2], vectorized=True)
    with warnings.catch_warnings(action="error"):
        traced(lambda x: 0.0), traced(lambda x: x[-2] + x[1])


def test_an_argument_equal_to_a_static_one_costs_no_compile(compiles):
    program = compiling.jit(lambda steps, lanes: steps + lanes, static_argnames="lanes")
    assert [int(program(steps, 1)) for steps in (8, 1)] == [9, 2]
    assert len(compiles) == 1
