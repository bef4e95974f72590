"""Whole searches. Most use a small algorithm on one box, so that they share compiled programs."""

import functools
import io
import math
import os
import pickle
import signal
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxga
from jaxga._search import progress

BOX = [(-5, 5)] * 2
SMALL = functools.partial(jaxga.MGG, population_size=20, children=10)
small = functools.partial(jaxga.minimize, bounds=BOX, method=SMALL, seed=0, max_evals=1000)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def host_bowl(x):
    return np.sum((x - 1) ** 2)


class Recorded:
    def __init__(self, f):
        self.f, self.points, self.values = f, [], []

    def __call__(self, x):
        self.values.append(self.f(x))
        self.points.append(x)
        return self.values[-1]


def same(one, other):
    fields = ("x", "fun", "nfev", "nit")
    return all(np.array_equal(one.trials[name], other.trials[name]) for name in fields)


def test_the_defaults_solve_rosenbrock_in_float64_and_settle():
    result = jaxga.minimize(rosenbrock, BOX, seed=0)
    assert result.x == pytest.approx([1, 1], abs=1e-9)
    assert (result.success, result.compiled, result.status) == (True, False, jaxga.Status.STOPPED)
    assert result.fun == rosenbrock(result.x) == result.history.fun[-1]
    assert result.nfev == result.history.nfev[-1] < 50_000
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_a_budget_is_used_up_and_success_depends_on_the_target(compiles):
    spent = jaxga.minimize(rosenbrock, BOX, seed=0, max_evals=45_000)
    assert spent.success
    assert 44_900 < spent.nfev <= 45_000
    compiles.clear()
    missed = jaxga.minimize(rosenbrock, BOX, seed=1, max_evals=600, target=-1)
    assert (missed.success, missed.status) == (False, jaxga.Status.BUDGET)
    assert "before the target" in missed.message
    met = jaxga.minimize(rosenbrock, BOX, seed=2, target=1e-3)
    assert (met.success, met.status) == (True, jaxga.Status.TARGET)
    assert met.history.fun[-1] <= 1e-3 < met.history.fun[-2]
    assert compiles == []


def test_the_result_reads_like_scipys():
    result = small(bowl)
    assert result["fun"] is result.fun
    assert [type(result[name]) for name in ("x", "fun", "success", "nfev", "nit", "message")] == [
        *(np.ndarray, float, bool, int, int, str)
    ]
    assert "    nfev: 1000" in repr(result).splitlines()
    assert "<th>nfev</th>" in result._repr_html_()
    assert same(pickle.loads(pickle.dumps(result)), result)
    assert not hasattr(result, "maxcv")


@pytest.mark.parametrize("f", [bowl, host_bowl])
def test_trials_are_independent_and_each_has_the_full_budget(f):
    result, single = small(f, trials=3, max_evals=200), small(f, max_evals=200)
    trials = result.trials
    assert (trials.nfev.tolist(), result.nfev) == ([200] * 3, 600)
    assert len(set(trials.fun)) == 3
    assert trials.fun[0] == pytest.approx(single.fun, rel=1e-6)
    assert (result.fun, result.spread) == (trials.fun.min(), trials.fun.std())
    assert np.array_equal(result.x, trials.x[trials.fun.argmin()])
    assert np.array_equal(trials.history.fun[:, -1], trials.fun)
    assert "3 of 3 succeeded" in repr(result)


def test_a_finished_host_trial_costs_no_more_calls():
    f = Recorded(host_bowl)
    result = small(f, trials=3, target=1e-3, max_evals=20_000)
    assert len(set(result.trials.nfev)) > 1
    assert len(f.points) == result.nfev


def test_the_host_takes_the_same_steps_as_compiled_code():
    assert small(host_bowl, max_evals=200).x == pytest.approx(small(bowl, max_evals=200).x)


def test_host_code_gets_float64_copies_outside_the_precision_scope():
    def spoils_its_point(x):
        assert (type(x), x.dtype, jax.config.jax_enable_x64) == (np.ndarray, np.float64, False)
        value = host_bowl(x)
        x[:] = np.nan
        return value

    result = small(spoils_its_point, jit=False, callback=lambda _: jax.config.jax_enable_x64)
    assert same(result, small(host_bowl))


def test_a_trace_that_f_counts_is_counted_by_us_too():
    calls = 0

    def f(x):
        nonlocal calls
        calls += 1
        return float(jnp.sum(x))

    assert small(f, max_evals=100).nfev == calls <= 100


def test_rows_maps_and_processes_give_the_same_search():
    def rows(points, centre):
        assert points.shape == (10, 2)
        return np.sum((points - centre) ** 2, axis=1)

    expected = small(host_bowl, max_evals=100)
    assert same(small(rows, args=(1,), vectorized=True, max_evals=100), expected)
    with ThreadPoolExecutor(2) as pool:
        assert same(small(host_bowl, workers=pool.map, max_evals=100), expected)
    parent = os.getpid()
    elsewhere = lambda x: np.sum((x - 1) ** 2) + (os.getpid() == parent)  # noqa: E731
    assert same(small(elsewhere, workers=2, max_evals=100), expected)


def test_a_wrong_batch_of_values_is_refused():
    with pytest.raises(ValueError, match=r"shape \(10,\), but returned shape \(2,\)"):
        small(lambda points: np.sum(points, axis=0), vectorized=True)
    with ThreadPoolExecutor(1) as pool, pytest.raises(TypeError, match="not futures"):
        small(host_bowl, workers=lambda f, xs: [pool.submit(f, x) for x in xs])


@pytest.mark.parametrize("jit", [True, False])
def test_a_pytree_with_integers_steps_and_angles(jit):
    def f(x, centre):
        return (x["n"] - 2.6) ** 2 + ((x["w"] - centre) ** 2).sum() - jnp.cos(x["angle"] - 0.01)

    result = small(
        f,
        bounds=({"angle": 0, "n": 0, "w": np.zeros(2)}, {"angle": 2 * math.pi, "n": 9, "w": 1}),
        args=(np.array([0.3, 0.7]),),
        integrality={"angle": False, "n": True, "w": False},
        step={"angle": 0, "n": 0, "w": 0.25},
        periodic={"angle": True, "n": False, "w": False},
        x0={"angle": 6.0, "n": 3, "w": [0.5, 0.5]},
        max_evals=3000,
        jit=jit,
    )
    assert (result.x["n"], result.x["w"].tolist()) == (3, [0.25, 0.75])
    assert result.x["angle"] == pytest.approx(0.01, abs=5e-3)


def test_a_separable_objective_keeps_its_one_call_blend():
    result = small(jaxga.Separable(jnp.square), boundary="extended", maximize=True)
    assert (result.fun, result.nfev) == (50, 11 * result.nit)


@pytest.mark.parametrize("f", [bowl, host_bowl])
def test_the_optimum_moves_to_a_constraint(f):
    result = small(f, constraints=lambda x, limit=1: x[0] + x[1] - limit, max_evals=5000)
    assert result.x == pytest.approx([0.5, 0.5], abs=0.02)
    assert (result.success, result.maxcv, result.compiled) == (True, 0, f is bowl)


@pytest.mark.parametrize("f", [bowl, host_bowl])
def test_an_infeasible_problem_reports_its_least_violation_and_true_f(f):
    result = small(f, constraints=lambda x: x @ x + 1, target=1e9)
    assert not result.success
    assert "No feasible point" in result.message
    assert result.maxcv == pytest.approx(1, abs=1e-3)
    assert result.fun == pytest.approx(host_bowl(result.x))
    assert np.isinf(result.history.fun).all()


def test_the_host_calls_f_only_where_it_is_feasible():
    f = Recorded(lambda x: math.sqrt(x[0] - 4.9))
    result = small(f, constraints=lambda x: 4.9 - x[0])
    assert 0 < len(f.points) == result.nfev == result.history.nfev[-1] < 1000
    assert result.fun == min(f.values)


def test_an_equality_holds_within_its_tolerance():
    line = LinearConstraint([[1, 1]], 1, 1)
    result = jaxga.minimize(host_bowl, BOX, constraints=line, seed=0, max_evals=6000)
    assert result.success
    assert result.maxcv == abs(result.x.sum() - 1) <= 1e-6
    assert result.fun == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("jit", [True, False])
def test_polish_descends_to_a_bound_inside_the_budget(jit):
    f = rosenbrock if jit else Recorded(rosenbrock)
    settings = {"bounds": [(-2, 0.5), (-2, 2)], "jit": jit, "max_evals": 800}
    result = small(f, polish=True, **settings)
    assert result.x == pytest.approx([0.5, 0.25], abs=1e-6)
    assert result.fun == rosenbrock(result.x) == result.history.fun[-1]
    assert 720 < result.nfev <= 800
    if not jit:
        assert len(f.points) == result.nfev
        assert max(x[0] for x in f.points) <= 0.5


def test_polish_never_makes_the_result_worse():
    f = Recorded(lambda x: np.sum(np.abs(x) + np.sin(1e4 * x)))
    result = small(f, polish=True)
    assert result.fun <= min(f.values[:900])
    assert result.fun == f.f(result.x)


@pytest.mark.parametrize("f", [bowl, host_bowl])
def test_a_callback_sees_progress_and_can_stop_the_search(f):
    seen = []
    result = small(f, callback=lambda so_far: seen.append(so_far) or len(seen) == 3)
    assert (result.success, result.message) == (False, "The callback stopped the search.")
    assert seen[0].nfev < seen[1].nfev < seen[2].nfev == result.nfev < 1000
    assert (seen[2].fun, seen[2].x.tolist()) == (result.fun, result.x.tolist())
    assert small(f, callback=lambda so_far: next(iter(()))).nfev == seen[0].nfev


@pytest.mark.parametrize("calls", [3, 34])
def test_ctrl_c_inside_a_batch_keeps_the_best_point(calls):
    def interrupted(x):
        if len(f.values) == calls:
            raise KeyboardInterrupt
        return -len(f.values)

    f = Recorded(interrupted)
    result = small(f)
    assert (result.success, result.nfev, result.fun) == (False, calls, 1 - calls)
    assert np.array_equal(result.x, f.points[-1])
    assert "interrupted" in result.message


def test_ctrl_c_ends_a_compiled_search():
    small(bowl)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(1, signal.raise_signal, [signal.SIGINT])
    timer.start()
    try:
        result = small(bowl, max_evals=10**9)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert "interrupted" in result.message
    assert result.fun == pytest.approx(host_bowl(result.x), abs=1e-12)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_the_bar_shows_only_in_a_terminal(monkeypatch, stream, wanted, shown):
    monkeypatch.setattr(progress, "_FIRST_AFTER", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setenv("TERM", "xterm")
    small(host_bowl, progress=wanted, max_evals=100)
    text = sys.stderr.getvalue()
    assert "10 of 100 evaluations" in text if shown else text == ""


def test_a_notebook_gets_an_html_bar(monkeypatch):
    ipython, updates = pytest.importorskip("IPython"), []
    monkeypatch.setattr(progress, "_FIRST_AFTER", 0)
    monkeypatch.setattr(ipython, "get_ipython", lambda: types.SimpleNamespace(kernel=None))
    for name in ("display", "update"):
        monkeypatch.setattr(
            f"IPython.display.DisplayHandle.{name}", lambda _, data, raw: updates.append(data)
        )
    small(host_bowl, max_evals=100)
    assert '<progress value="10" max="100">' in updates[1]["text/html"]
