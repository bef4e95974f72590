"""Kinds of input that have broken other optimisers, each with its right result."""

import functools
import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxga
from jaxga import crossover, selection, spaces

BOX = [(-5, 5)] * 2
KEY = jax.random.key(0)
SMALL = functools.partial(jaxga.MGG, population_size=20, children=10)
auto = functools.partial(jaxga.minimize, bounds=BOX, seed=0, max_evals=3000)
small = functools.partial(auto, method=SMALL)

# Every method and every boundary once. The tests of one pair share its compiled program.
COVER = pytest.mark.parametrize(
    ("method", "boundary"),
    [
        ("auto", "clip"),
        ("chc", "extended"),
        ("mgg", "torus"),
        pytest.param("emgg", "resample", marks=pytest.mark.slow),
        pytest.param("dpmbga", "reflect", marks=pytest.mark.slow),
        pytest.param("ga", "quotient", marks=pytest.mark.slow),
        pytest.param("jgg", "mirror", marks=pytest.mark.slow),
    ],
)


class Recorded:
    """Keeps every point that a vectorized or plain f gets, and every value that it returns."""

    def __init__(self, f):
        self.f, self._points, self._values = f, [], []

    def __call__(self, x):
        value = self.f(x)
        self._points.append(np.atleast_2d(x))
        self._values.append(np.ravel(value))
        return value

    points = property(lambda self: np.concatenate(self._points))
    values = property(lambda self: np.concatenate(self._values))


def bowl(x):
    return np.sum((x - 1) ** 2, axis=-1)


def jax_bowl(x):
    return jnp.sum((x - 1) ** 2)


def never_called(x):
    pytest.fail("f was called")


def covered(f, method, boundary, bounds=(*BOX, (0, 1)), **settings):
    """Searches two free variables and one on a grid."""
    settings = {"step": [0, 0, 0.2], "max_evals": 3000, "vectorized": True, "jit": False} | settings
    return jaxga.minimize(f, bounds, method=method, boundary=boundary, seed=0, **settings)


def course(result):
    return result.x.tolist(), result.nfev, result.history.fun.tolist()


@COVER
@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: np.where(x[:, 0] < 0, np.nan, 0),
        lambda x: np.where(np.hypot(x[:, 0], x[:, 1]) > 2, np.inf, 0),
    ],
)
def test_nan_and_inf_never_lead_or_spread(method, boundary, spoil):
    f = Recorded(lambda x: bowl(x) + spoil(x))
    result = covered(f, method, boundary, max_evals=60_000, target=1e-3)
    assert result.success
    assert result.fun == np.nanmin(f.values) == bowl(result.x) <= 1e-3
    assert np.isfinite(f.points).all()


def test_nan_never_leads_in_compiled_code():
    result = small(lambda x: jnp.where(x[0] < 0, jnp.nan, jax_bowl(x)))
    assert result.x == pytest.approx([1, 1], abs=1e-3)


@COVER
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_no_finite_value_is_a_failure_that_says_so(method, boundary, value):
    f = Recorded(lambda x: np.full(len(x), value))
    result = covered(f, method, boundary)
    assert not result.success
    assert "No finite value was seen" in result.message
    assert (np.abs(f.points) <= 5).all()


@COVER
def test_a_pinned_variable_is_exact_in_every_call(method, boundary):
    f = Recorded(bowl)
    result = covered(f, method, boundary, [(2, 2), (-5, 5), (0, 1)])
    assert (f.points[:, 0] == 2).all()
    assert result.fun < 1.1


@COVER
def test_with_all_variables_pinned_the_one_point_is_returned(method, boundary):
    result = covered(bowl, method, boundary, [(2, 2), (0.1, 0.1), (1, 1)])
    assert (result.x.tolist(), result.fun) == ([2, 0.1, 1], bowl(np.array([2, 0.1, 1])))
    assert (result.success, result.nit) == (True, 1)


@pytest.mark.parametrize(
    "pair",
    [(5, -5), (0, np.inf), (-np.inf, 0), (None, 1), (0, np.nan), (), (1,), (1, 2, 3), None, "ab"],
)
def test_bad_bounds_are_refused_naming_the_variable(pair):
    with pytest.raises(ValueError, match="variable 1 has"):
        jaxga.minimize(never_called, [(0, 1), pair])


@pytest.mark.parametrize("bounds", [[], np.zeros((0, 2)), None])
def test_missing_bounds_are_refused(bounds):
    with pytest.raises((TypeError, ValueError), match=r"bounds .*pair"):
        jaxga.minimize(never_called, bounds)


@pytest.mark.parametrize("bounds", [BOX, np.array(BOX), Bounds([-5, -5], [5, 5])])
def test_every_form_of_bounds_gives_the_same_run(bounds):
    assert course(small(jax_bowl, bounds=bounds)) == course(
        small(jax_bowl, bounds=[(-5.0, 5.0)] * 2)
    )


@pytest.mark.parametrize("method", ["auto", "mgg"])  # MGG breeds with UNDX.
@pytest.mark.slow_unless("mgg")
def test_one_variable(method):
    assert auto(bowl, bounds=[(-5, 5)], method=method, max_evals=30_000, target=1e-8).success


@pytest.mark.parametrize("kind", [jaxga.CHC, jaxga.MGG, jaxga.EMGG, jaxga.GA, jaxga.JGG])
@pytest.mark.parametrize("size", [1, 2, 5, 7])
def test_tiny_populations_have_exact_sizes_or_are_refused_with_the_minimum(kind, size):
    space, refusal = spaces.Bounded([-5, -5], [5, 5]), ""
    try:
        algo = kind(space, population_size=size)
    except ValueError as error:
        refusal = str(error)
    if refusal:
        minimum = int(refusal.split("population_size must be at least ")[1].split(",")[0])
        assert size < minimum <= 5
        return
    state, info = jax.eval_shape(lambda: algo.step(KEY, algo.init(KEY), jax_bowl))
    assert info.x.shape == (algo.batch_size, 2)
    assert len(state.fitness) == getattr(algo, "max_population_size", size)


@pytest.mark.parametrize(
    "method",
    [
        functools.partial(jaxga.CHC, population_size=5),
        functools.partial(jaxga.EMGG, population_size=7),
        functools.partial(jaxga.GA, population_size=1),
    ],
)
@pytest.mark.slow
def test_odd_populations_run_with_exact_counts(method):
    f = Recorded(bowl)
    result = auto(f, method=method, max_evals=300)
    assert 290 < len(f.points) == result.nfev <= 300
    assert result.fun == f.values.min() < f.values[0]


def test_a_sample_or_migrant_share_that_rounds_to_nothing_is_refused():
    with pytest.raises(ValueError, match="population_size must be at least 300"):
        jaxga.DPMBGA(spaces.Torus([0], [1]), population_size=10, islands=2, sampling_rate=0.01)
    with pytest.raises(TypeError, match="migrants must be a whole number"):
        jaxga.Islands(SMALL(spaces.Torus([0], [1])), 2, migrants=0.01)


@pytest.mark.parametrize("operator", [crossover.UNDX(), crossover.SPX(), crossover.REX()])
@pytest.mark.parametrize("spacing", [0, 1])
def test_identical_or_collinear_parents_have_finite_children(operator, spacing):
    line = 1 + spacing * np.arange(operator.parent_count(2), dtype=np.float32)
    parents = np.broadcast_to(line[:, None, None], (len(line), 100, 2))
    assert np.isfinite(jax.jit(operator)(KEY, parents)).all()


@pytest.mark.parametrize("method", ["auto", "dpmbga", "jgg"])
@pytest.mark.slow
def test_a_long_run_on_a_singular_function_stays_finite(method):
    f = Recorded(lambda x: (x[:, 0] - x[:, 1]) ** 2)
    result = auto(f, bounds=[(-5, 5)] * 5, method=method, max_evals=50_000, vectorized=True)
    assert result.fun < 1e-8
    # A NaN gene would be clipped to the lower bound, and so show as that corner.
    assert np.isfinite(f.points).all()
    assert (f.points[-5000:] == -5).all(axis=1).mean() < 0.5


def test_undx_children_of_parents_on_the_diagonal_stay_on_it():
    parents = np.broadcast_to(np.float32([[0, 0], [1, 1], [0.5, 0.5]])[:, None], (3, 100, 2))
    children = np.asarray(jax.jit(crossover.UNDX())(KEY, parents))
    assert children[..., 0] == pytest.approx(children[..., 1], abs=1e-6)
    assert children.std() > 0.3


def test_sbx_spreads_as_its_density_says():
    parents = np.broadcast_to(np.float32([0, 1])[:, None, None], (2, 100_000, 1))
    children = np.asarray(jax.jit(crossover.SBX(eta=2))(KEY, parents))
    assert np.mean((children > 0) & (children < 1)) == pytest.approx(1 / 2, abs=0.006)
    assert np.mean((children < -0.5) | (children > 1.5)) == pytest.approx(1 / 16, abs=0.003)


def test_an_integer_variable_with_one_value_or_none():
    f = Recorded(bowl)
    covered(f, "auto", "clip", [*BOX, (7, 7)], step=None, integrality=[False, False, True])
    assert (f.points[:, 2] == 7).all()
    with pytest.raises(ValueError, match=r"variable 0 .*integrality"):
        jaxga.minimize(never_called, [(0.2, 0.8)], integrality=[True])


def test_an_integer_x0_is_evaluated_and_makes_nothing_else_an_integer():
    f = Recorded(lambda x: float(x.tolist() != [1, 2]))
    result = small(f, x0=[1, 2], max_evals=100)
    assert (result.x.tolist(), result.fun) == ([1, 2], 0)
    assert (f.points[1:10] % 1 != 0).all()


@pytest.mark.parametrize("x0", [[0, 6], [0, np.nan], [1], [1, 2, 3]])
def test_a_bad_x0_is_refused(x0):
    with pytest.raises(ValueError, match="x0"):
        auto(never_called, x0=x0)


def test_seed_0_gives_the_same_run_twice_and_in_another_process():
    code = (
        "import jaxga; method = lambda space: jaxga.MGG(space, population_size=20, children=10); "
        "f = lambda x: ((x - 1) ** 2).sum(); "
        "print(jaxga.minimize(f, [(-5, 5)] * 2, method=method, seed=0, max_evals=200).x.tolist())"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(jaxga.__file__).parents[1])}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    runs = [str(small(jax_bowl, seed=seed, max_evals=200).x.tolist()) for seed in (0, 0, 1)]
    assert printed.strip() == runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.array([bowl(x)]),
        lambda x: int(1000 * bowl(x)),
        lambda x: np.float32(bowl(x)),
        lambda x: jax_bowl(x)[None],
        lambda x: (1000 * jax_bowl(x)).astype(jnp.int32),
        lambda x: jax_bowl(x).astype(jnp.float32),
    ],
)
def test_f_may_return_one_number_of_any_shape_or_type(f):
    assert small(f, max_evals=1000).x == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize("jit", [None, True, False])
def test_f_that_returns_two_numbers_or_none_is_refused(jit):
    with pytest.raises(ValueError, match=r"shape \(\).*shape \(2,\)"):
        small(lambda x: x**2, jit=jit)
    with pytest.raises(TypeError, match="returned None"):
        small(lambda x: None, jit=jit)


def test_tell_takes_a_column_and_refuses_a_missing_value():
    algo = SMALL(spaces.Bounded([-5, -5], [5, 5]))
    points, state = algo.ask(KEY, algo.init(KEY))
    values = bowl(np.asarray(points))
    assert np.array_equal(algo.tell(KEY, state, values[:, None]).fitness[:10], values)
    with pytest.raises(ValueError, match=r"shape \(10,\).*shape \(9,\)"):
        algo.tell(KEY, state, values[1:])


def test_proportionate_selection_on_a_negative_function_favours_lower_values():
    method = functools.partial(jaxga.GA, selection=selection.Proportionate())
    f = Recorded(lambda x: bowl(x) - 1000)
    assert auto(f, method=method).fun < -999.99
    first, children = f.values[:60], f.values[60:120]
    assert children.mean() < first.mean()


@pytest.mark.parametrize("f", [lambda x: -3 - bowl(x), lambda x: -3 - jax_bowl(x)])
def test_maximize_reports_in_the_users_sign(f):
    result = small(f, maximize=True, target=-3.001)
    assert result.success
    assert result.history.fun[-2] < -3.001 <= result.fun == result.history.fun[-1] <= -3
    assert (np.diff(result.history.fun) >= 0).all()


@COVER
@pytest.mark.slow
def test_a_first_batch_that_meets_the_target_ends_the_run(method, boundary):
    f = Recorded(bowl)
    result = covered(f, method, boundary, target=1e6)
    assert (result.success, result.nit, result.fun) == (True, 1, f.values.min())


@pytest.mark.parametrize(
    "settings", [{"method": jaxga.Portfolio}, {"method": SMALL, "boundary": "extended"}]
)
@pytest.mark.slow
def test_a_small_budget_is_kept_or_refused(settings):
    f = Recorded(bowl)
    assert 90 < auto(f, max_evals=105, **settings).nfev == len(f.points) <= 105
    with pytest.raises(ValueError, match="max_evals is 5, but one batch"):
        auto(never_called, max_evals=5, **settings)


def two_islands(space):
    return jaxga.Islands(SMALL(space), 2, migrants=2, interval=2)


@pytest.mark.parametrize("method", ["auto", two_islands])
def test_a_run_killed_twice_equals_the_unbroken_run(tmp_path, method):
    path = tmp_path / "run.npz"
    search = functools.partial(auto, method=method, checkpoint=path)

    def kill_after(calls):
        countdown = iter(range(calls, -1, -1))

        def dies(x):
            if next(countdown) == 0:
                raise SystemExit(path.read_bytes())
            return bowl(x)

        with pytest.raises(SystemExit) as death:
            search(dies)
        path.write_bytes(death.value.code)  # A kill leaves no time for a last save.

    kill_after(250)
    kill_after(700)
    f = Recorded(bowl)
    assert course(search(f)) == course(auto(bowl, method=method))
    assert len(f.points) < 2990


def test_an_error_in_f_surfaces_and_the_next_run_resumes(tmp_path):
    calls = []

    def fails(x):
        calls.append(x)
        return {}["simulator"] if len(calls) == 30 else bowl(x)

    with pytest.raises(KeyError, match="simulator"):
        auto(fails, checkpoint=tmp_path / "run.npz")
    f = Recorded(bowl)
    assert course(auto(f, checkpoint=tmp_path / "run.npz")) == course(auto(bowl))
    # After one call to recognise f, the batch that failed comes again.
    start = next(row for row in range(12, 30) if np.array_equal(calls[row], f.points[1]))
    assert np.array_equal(f.points[1 : 31 - start], calls[start:])


def test_under_vmap_a_solved_trial_stays_put_while_another_resamples_at_a_corner():
    algo = SMALL(spaces.Bounded(np.zeros(30), np.ones(30), repair="resample"))

    def trial(x0):
        return jaxga.run(algo, jnp.sum, KEY, x0=x0, max_evals=3000, target=0)

    result = jax.jit(jax.vmap(trial))(np.float32([[0] * 30, [1e-3] * 30]))
    assert (result.nit[0], result.nfev[0], result.fun[0]) == (1, 10, 0)
    assert result.nfev[1] == 3000


def test_after_migrations_every_fitness_is_f_of_its_row():
    algo = two_islands(spaces.Torus([-5, -5], [5, 5]))
    state, shared = algo.init(KEY), 0
    for _ in range(8):
        state, _ = algo.step(KEY, state, jax_bowl)
        fitness, points = np.asarray(state.fitness), np.asarray(algo.space.decode(state.population))
        filled = np.isfinite(fitness)
        assert fitness[filled] == pytest.approx(bowl(points[filled]), rel=1e-5, abs=1e-6)
        shared += filled.all() and len(set(fitness[:20]) & set(fitness[20:]))
    assert shared > 0


def test_noise_is_fresh_for_each_call_and_repeats_by_seed():
    keys = []

    def on_the_host(key, x):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        return 0.0

    for seed in (0, 0, 1):
        small(jaxga.Noisy(on_the_host), jit=False, seed=seed, max_evals=50)
    assert keys[:50] == keys[50:100]
    assert len(set(keys)) == 100

    noise = jaxga.Noisy(lambda key, x: jax.random.uniform(key))
    first, again, other = (small(noise, seed=seed) for seed in (0, 0, 1))
    assert course(first) == course(again) != course(other)
    assert abs(first.fun - 0.5) < 3 * first.stderr < 0.15  # A mean, not the least of 3,000 draws.


def test_a_new_seed_new_bounds_or_a_loaded_state_compile_nothing(compiles):
    def step(seed, bound, load=lambda state: state):
        algo, key = SMALL(spaces.Torus([-bound] * 2, [bound] * 2)), jax.random.key(seed)
        return algo.step(key, load(algo.init(key)), lambda x: x @ x)

    step(0, 5), small(jax_bowl), small(bowl, max_evals=100)
    compiles.clear()
    step(1, 7, load=functools.partial(jax.tree.map, np.asarray))
    for f in (lambda x: jax_bowl(x), lambda x: 2 * bowl(x)):
        small(f, bounds=[(0, 3)] * 2, seed=1, max_evals=200, target=0.1, maximize=True)
    assert compiles == []


@COVER
def test_f_is_only_called_inside_the_bounds_and_on_the_grid(method, boundary):
    bounds = np.array([(0.1, 0.3), (-1e-7, 1e9 / 3), (0.1, 0.7)])
    f = Recorded(lambda x: (x * [-5, 1e-9, -1]).sum(axis=1))
    result = covered(f, method, boundary, bounds)
    assert ((f.points >= bounds[:, 0]) & (f.points <= bounds[:, 1])).all()
    assert set(f.points[:, 2].tolist()) == {0.2 * k for k in (1, 2, 3)}
    assert len(f.points) == result.nfev <= 3000


@COVER
def test_results_do_not_depend_on_the_units_of_x_or_f(method, boundary):
    # Powers of two change no rounding.
    x_unit, f_unit = 2.0**-30, 2.0**70
    plain = covered(bowl, method, boundary)
    scaled = covered(
        lambda x: f_unit * bowl(x / x_unit),
        *(method, boundary, x_unit * np.array([*BOX, (0, 1)])),
        step=[0, 0, 0.2 * x_unit],
    )
    assert scaled.x / x_unit == pytest.approx(plain.x, rel=1e-6)
    assert scaled.history.fun / f_unit == pytest.approx(plain.history.fun, rel=1e-4, abs=1e-12)


def test_no_integer_wraps():
    assert small(jax_bowl, max_evals=2**40, target=1e-3, seed=2**70).success
    assert course(small(jax_bowl, seed=2**32)) != course(small(jax_bowl, seed=0))
    with pytest.raises(ValueError, match="counters end at"):
        small(jax_bowl, max_evals=2**40, dtype=np.float32)
    huge = [*BOX, (2**40, 2**40 + 9)]
    result = covered(lambda x: -x[:, 2], "auto", "clip", huge, step=None, integrality=[0, 0, 1])
    assert result.x[2] == 2**40 + 9


def test_nothing_stale_is_reused():
    settings = {"centre": 0.0}

    def f(x):
        return jnp.sum((x - settings["centre"]) ** 2)

    for settings["centre"] in (1.0, -2.0, np.array([3.0, 0.0]), np.array([0.0, 3.0])):
        assert small(f).x == pytest.approx(settings["centre"] + np.zeros(2), abs=1e-2)


@pytest.mark.parametrize("f", [bowl, jax_bowl])
@pytest.mark.slow
def test_memory_does_not_grow_with_calls_or_generations(f):
    def held_after(calls, max_evals):
        for seed in range(calls):
            result = small(lambda x: f(x), seed=seed, max_evals=max_evals)
        gc.collect()
        return sum(array.nbytes for array in jax.live_arrays()), len(result.history.fun)

    held, entries = held_after(1, 1000)
    later, more_entries = held_after(5, 8000)
    assert later <= held
    assert more_entries <= entries + 3 * 8  # Eight a doubling, up to a fixed size.
