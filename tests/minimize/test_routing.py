"""Which objectives are compiled, and that no route gives another function's answer."""

import functools
import itertools
import logging
import math
import random
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxga
from jaxga._runtime.versions import enable_x64

BOX = [(-5, 5)] * 2
SMALL = functools.partial(jaxga.MGG, population_size=20, children=10)
small = functools.partial(jaxga.minimize, bounds=BOX, method=SMALL, seed=0, max_evals=1500)
CENTRE = 1.0


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def course(result):
    return result.x.tolist(), result.fun, result.nfev


def is_float64(result):
    return (result.x.astype(np.float32) != result.x).any()


def assert_as_on_the_host(make, max_evals=100, **settings):
    """`make` builds the function afresh, so that both searches find it in the same state."""
    result = small(make(), max_evals=max_evals, **settings)
    assert not result.compiled
    assert course(result) == course(small(make(), max_evals=max_evals, jit=False, **settings))


class Lazy:
    """Hides JAX behind a property and a cached factory, and sets an attribute on first use."""

    @property
    def loss(self):
        return made_once()

    def __call__(self, x):
        if not hasattr(self, "zero"):
            self.zero = jnp.zeros(2)
        return self.loss(x + self.zero)


@functools.cache
def made_once():
    return bowl


def shifts_in_place(x):
    x -= 1
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    "f",
    [
        bowl,
        jax.jit(bowl),
        Lazy(),
        shifts_in_place,
        lambda x: bowl(x.at[0].add(0)),
        lambda x: bowl(x + 0 * np.random.default_rng(0).random()),
    ],
)
@pytest.mark.filterwarnings("error")
def test_jax_code_is_compiled_in_float64_wherever_it_hides(f):
    result = small(f)
    assert result.compiled
    assert is_float64(result)
    assert result.x == pytest.approx([1, 1], abs=1e-3)
    assert not jax.config.jax_enable_x64


def guards_a_float(x):
    try:
        return float(bowl(x))
    except Exception:
        return 1e10


def guards_an_if(x):
    try:
        return (x[0] - 1) ** 2 + (x[1] if x[1] > 0 else -x[1])
    except:  # noqa: E722
        return 0.0


def guards_a_rare_bonus(x):
    """Its trace succeeds, and is right at most points and at its own optimum."""
    try:
        bonus = 100 if x[0] > 4.5 else 0
    except Exception:
        bonus = 0
    return bowl(x) - bonus


def guards_a_write(x):
    try:
        x[1] = min(x[1:2].shape[0] * 4.9, 5)
    except TypeError:
        return bowl(x)
    return bowl(x)


def asks_for_its_type(x):
    return bowl(x + isinstance(x, np.ndarray))


@pytest.mark.parametrize(
    "f",
    [
        guards_a_float,
        guards_an_if,
        guards_a_rare_bonus,
        guards_a_write,
        asks_for_its_type,
        lambda x: (x[0] - 1) ** 2,
        lambda x: math.sin(x[0]),
        lambda x: bowl(x) if x[0] > 0 else jnp.float32(99),
        lambda x: bowl(x.at[0].add(0)) if x[0] > 0 else jnp.float32(99),
    ],
)
def test_code_that_does_not_trace_faithfully_runs_as_with_jit_false(f):
    assert_as_on_the_host(lambda: f)


def test_a_guard_hides_no_optimum(caplog):
    assert small(guards_a_float).x == pytest.approx([1, 1], abs=1e-3)
    with caplog.at_level(logging.INFO, "jaxga"):
        assert small(guards_a_rare_bonus, x0=[4.9, 1], max_evals=100).fun < -80
    assert "catches an error" in caplog.text


@pytest.mark.parametrize("total", [np.sum, jnp.sum])
@pytest.mark.filterwarnings("ignore:.*starts again on the host")
def test_sorting_in_place(total):
    def f(x):
        x.sort()
        return total((x - np.array([3, -1])) ** 2)

    assert small(f).fun == pytest.approx(8, abs=0.02)


def test_jit_true_says_why_it_cannot_be_trusted():
    wrong = pytest.raises(ValueError, match=r"jit=True, but at x = .* 1e\+10 when compiled")
    with pytest.warns(UserWarning, match="catches an error"), wrong:
        small(guards_a_float, jit=True)
    with pytest.raises(TypeError, match="jit=True, but JAX cannot trace"):
        small(lambda x: float(x[0]), jit=True)


def differs_near_the_optimum(x):
    return bowl(x) + isinstance(x, np.ndarray) * (bowl(x) < 0.01)


def test_a_wrong_best_point_is_caught(tmp_path):
    with pytest.warns(UserWarning, match="when compiled. The search starts again on the host"):
        result = small(differs_near_the_optimum, max_evals=600, checkpoint=tmp_path / "run")
    assert course(result) == course(small(differs_near_the_optimum, max_evals=600, jit=False))
    with pytest.raises(ValueError, match="jit=True, but at x"):
        small(differs_near_the_optimum, jit=True)
    halted = small(differs_near_the_optimum, callback=lambda so_far: so_far.fun < 0.005)
    assert halted.fun == differs_near_the_optimum(halted.x) > 1
    assert "other values than f's" in halted.message


def test_a_jump_at_the_optimum_is_not_taken_for_rounding():
    f = jax.jit(lambda x: jnp.where(x[0] > 0.3, x[0], 10))
    result = small(f, bounds=[(0.3 - 1e-9, 0.3 + 1e-6)], max_evals=3000)
    assert result.fun == pytest.approx(float(f(result.x))) == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize(
    ("f", "bounds"),
    [
        (lambda x: (1e4 + bowl(x)) - 1e4 + 1e3, BOX),
        (lambda x: jnp.sum(jnp.square(jnp.asarray(x) - 1e9 - 0.5)), [(1e9, 1e9 + 1)] * 2),
        (lambda x: jnp.exp(40 * bowl(x)), BOX),
    ],
)
def test_rounding_and_overflow_in_the_users_float32_are_no_disagreement(f, bounds):
    result = small(f, bounds=bounds)
    assert result.compiled
    assert is_float64(result)


def test_a_constraint_is_checked_too():
    def limit(x):
        return x[0] + x[1] - 1 + isinstance(x, np.ndarray)

    assert_as_on_the_host(lambda: bowl, constraints=limit)
    seen = []
    result = small(bowl, constraints=lambda x: seen.append(type(x)) or x[0], max_evals=100)
    assert (result.compiled, set(seen)) == (False, {np.ndarray})


def test_jax_code_is_compiled_once_a_late_feasible_point_shows_it(tmp_path):
    def ball(x):
        return jnp.sum(x.at[0].add(0) ** 2) - 0.01

    result = small(bowl, constraints=ball, checkpoint=tmp_path / "run")
    assert (result.compiled, result.success) == (True, True)
    assert course(result) == course(small(bowl, constraints=ball, jit=True))
    assert course(result) == course(small(bowl, constraints=ball, checkpoint=tmp_path / "run"))


class Splitting:
    def __init__(self):
        self.key = jax.random.key(0)

    def __call__(self, x):
        self.key, key = jax.random.split(self.key)
        return bowl(x) + jax.random.uniform(key)


def counting():
    ticks = itertools.count()
    return lambda x: bowl(x) + next(ticks) // 50


def recording():
    points = []
    return lambda x: points.append(x) or bowl(x)


@pytest.mark.parametrize("make", [Splitting, counting, recording])
def test_jax_code_with_state_gets_every_call_and_no_tracer(make):
    assert_as_on_the_host(make)


def test_a_function_that_keeps_a_key_works_after_jit_true():
    f = Splitting()
    with pytest.raises(ValueError, match="Python's state"):
        small(f, jit=True)
    assert f(np.ones(2)) < 1


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.rand(),  # noqa: NPY002
        lambda: GENERATOR.random(),
        lambda: np.random.default_rng().random(),
        lambda: random.random(),
    ],
)
def test_a_rare_random_failure_is_drawn_afresh(draw):
    assert not small(lambda x: bowl(x) * (np.nan if draw() < 0.001 else 1), max_evals=20).compiled


def test_a_clock_is_not_frozen():
    start = time.perf_counter_ns()
    assert not small(
        lambda x: 0 * bowl(x) + (time.perf_counter_ns() - start) / 1e6, max_evals=20
    ).compiled


@pytest.mark.parametrize("total", [np.sum, jnp.sum, lambda x: float(jnp.sum(x))])
@pytest.mark.parametrize("max_evals", [10, 105])
def test_judging_f_costs_no_call_even_of_one_batch(total, max_evals):
    kinds = []
    result = small(lambda x: kinds.append(type(x)) or total(x), max_evals=max_evals)
    assert kinds == [np.ndarray] * result.nfev
    assert result.nfev == max_evals // 10 * 10


def test_an_error_in_the_first_call_surfaces_unchanged():
    def f(x):
        x[0] = 0  # This fails in another way on a JAX array.
        raise AssertionError("the simulator is not running")

    with pytest.raises(AssertionError, match="not running"):
        small(f)


def test_code_that_cannot_be_batched_runs_on_the_host():
    f = jax.jit(lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x))
    assert_as_on_the_host(lambda: f)


def test_a_float32_search_keeps_pinned_variables_and_grids_exact():
    result = small(bowl, bounds=[(0.1, 0.1), (0, 0.7)], step=[0, 0.1], dtype="float32")
    assert result.x.tolist() == [0.1, 0.7]


def test_one_batch_of_jax_code_is_compiled():
    result = small(bowl, max_evals=10)
    assert (result.compiled, result.nfev) == (True, 10)


def test_a_function_from_another_compiler_runs_on_the_host():
    class Dispatcher:
        """Like Numba's, it looks like a function in some ways, and has no code to read."""

        __slots__ = ()
        __code__ = __globals__ = None

        def __call__(self, x):
            assert type(x) is np.ndarray
            return x @ x

    assert_as_on_the_host(Dispatcher)


@pytest.mark.parametrize("xp", [np, jnp])
def test_objects_that_break_when_looked_at_do_no_harm(xp):
    class Hostile(dict):
        def __iter__(self):
            raise RuntimeError("not connected")

        values = keys = __iter__

    unused = weakref.proxy(Splitting()), Hostile(a=1)
    result = small(lambda x, unused=unused: xp.sum((x - 1) ** 2), max_evals=20)
    assert result.compiled == (xp is jnp)


def test_a_draw_inside_f_is_the_users_own():
    def optimum():
        return jax.random.beta(jax.random.key(0), 2.0, 2.0, (2,))

    def f(x):
        return jnp.sum((x - optimum()) ** 2)

    assert small(f).x == pytest.approx(np.asarray(optimum()), abs=1e-3)


def test_code_that_only_works_in_float32_runs_there_even_in_a_float64_search():
    def f(x):
        return lax.scan(add_square, jnp.float32(0), x)[0]

    result, wide = small(f), small(f, dtype=float)
    assert (result.compiled, wide.compiled) == (True, True)
    assert (is_float64(result), is_float64(wide)) == (False, True)


def add_square(total, value):
    return total + (value - 1) ** 2, None


def test_declared_noise_is_compiled_in_float64_unless_f_has_a_key_of_its_own():
    def f(key, x):
        return bowl(x) + 0.1 * jax.random.normal(key)

    assert is_float64(result := small(jaxga.Noisy(f)))
    assert result.compiled
    shifted = jaxga.Noisy(lambda key, x: f(key, x + jax.random.normal(jax.random.key(0))))
    assert not is_float64(small(shifted))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("jit", [None, True])
def test_reading_past_the_end_of_x_is_an_error(wrap, jit):
    with pytest.raises(IndexError, match="index 2 is out of bounds"):
        small(wrap(lambda x: jnp.sin(x[0] + x[2])), jit=jit)


def test_an_index_that_says_what_to_do_outside_is_no_error():
    assert small(lambda x: bowl(x) + x.at[2].get(mode="fill", fill_value=0), max_evals=10).compiled


@pytest.mark.parametrize("jit", [None, True])
def test_a_callback_works_and_all_its_calls_count(jit):
    calls = []

    def simulate(x):
        calls.append(1)
        return np.sum((x - 1) ** 2)

    def f(x):
        like = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(simulate, like, jnp.asarray(x), vmap_method="sequential")

    result = small(f, jit=jit, target=1e-3)
    assert (result.compiled, result.success) == (True, True)
    assert result.nfev == len(calls)
    if jit is None:
        with enable_x64():  # Only this thread would be in 64-bit mode.
            assert not small(f, max_evals=30).compiled


@pytest.mark.parametrize("in_args", [False, True])
def test_the_users_jitted_loss_still_works_afterwards(in_args):
    data = np.linspace(0, 2, 1000)
    loss = jax.jit(lambda x, given=data: jnp.mean((x[0] - given) ** 2) + x[1] ** 2)
    args = (data,) if in_args else ()
    result = small(loss, args=args)
    assert result.compiled
    assert loss(result.x, *args) == pytest.approx(result.fun, rel=1e-5)
    assert jax.jit(lambda y: y * data)(1.0).dtype == np.float32


def towards_centre(_, total):
    return total + CENTRE / 2


def test_new_data_gives_new_answers_from_the_same_programs(compiles, monkeypatch):
    def f(x, shift):
        centre = lax.fori_loop(0, 2, towards_centre, 0.0 * x[0])
        return jnp.mean((x[0] - centre - data) ** 2) + (x[1] - shift) ** 2

    data = np.ones(1000)
    assert small(f, args=0.5).x == pytest.approx([2, 0.5], abs=0.01)
    compiles.clear()
    data -= 4
    assert small(f, args=-1.5).x == pytest.approx([-2, -1.5], abs=0.01)
    assert not {"jit(advance_one)", "jit(_at)", "jit(opening)"} & set(compiles)
    monkeypatch.setitem(globals(), "CENTRE", 4.0)
    assert small(f, args=-1.5).x == pytest.approx([1, -1.5], abs=0.01)


def test_a_large_constant_inside_jit_is_data():
    for value in (1, -3):
        data = jnp.full(1000, value)
        f = jax.jit(lambda x, data=data: jnp.mean((x[0] - data) ** 2) + x[1] ** 2)
        assert small(f).x[0] == pytest.approx(value, abs=0.01)


def test_polish_follows_a_corrected_derivative_rule():
    def gain(sign):
        f = jax.custom_jvp(bowl)
        f.defjvp(lambda xs, ts: (bowl(*xs), sign * 2 * (xs[0] - 1) @ ts[0]))
        return small(f, polish=True, max_evals=50).fun

    assert gain(1.0) < 1e-12 < gain(-1.0)


def test_in_64_bit_mode_fun_is_the_users_value_to_the_last_bit():
    with enable_x64():
        result = small(bowl)
        assert (result.compiled, result.fun) == (True, bowl(result.x))


def test_minimize_inside_an_objective(compiles):
    def inner(y):
        return small(lambda x, c: bowl(x) + c, args=float(y[0]) ** 2, max_evals=20).fun

    small(inner, max_evals=10)
    compiles.clear()
    assert small(inner, max_evals=10, seed=1).success
    assert compiles == []
