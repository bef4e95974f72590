"""`asynchronous=True`, and executors as workers."""

import functools
import os
import threading
from concurrent.futures import Executor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxga

search = functools.partial(jaxga.minimize, bounds=[(-5, 5)] * 3, asynchronous=True, seed=0)


def bowl(x):
    return float(np.sum(np.abs(x - 1) ** 1.5))


@pytest.fixture
def threads():
    with ThreadPoolExecutor(4) as executor:
        yield executor


def test_no_worker_waits_for_a_straggler(threads):
    """The first call ends only after 300 others, so a search in step would never end."""
    calls, enough = [], threading.Event()

    def f(x):
        calls.append(mine := tuple(x))
        if len(calls) > 300:
            enough.set()
        assert calls[0] is not mine or enough.wait(200)
        return bowl(x)

    result = search(f, workers=threads, max_evals=700, keep_evaluations=True)
    assert result.nfev == len(calls) == len(result.evaluations["fun"]) == 700
    assert result.fun == bowl(result.x) == min(bowl(np.array(x)) for x in calls) < 1e-2


def test_at_a_target_it_leaves_running_calls_behind_and_counts_them(threads):
    calls, ended = [], threading.Event()

    def f(x):
        calls.append(mine := tuple(x))
        assert calls[0] is not mine or ended.wait(200)
        return bowl(x)

    result = search(f, workers=threads, target=0.1, keep_evaluations=True)
    ended.set()
    threads.shutdown()
    assert (result.success, result.nfev, result.nfail) == (True, len(calls), 0)
    assert "The search ended before this call did." in result.evaluations["error"]


@pytest.mark.slow
def test_failures_constraints_and_aux(threads):
    rng, calls = np.random.default_rng(0), []

    def f(x):
        assert x[2] <= 0.5
        calls.append(rng.random() < 0.2)
        if calls[-1]:
            raise OSError("no licence")
        return bowl(x), [x[0] - 0.5, x[1] - 4], x.copy()

    settings = {"constraints": lambda x: x[2] - 0.5, "has_aux": True, "on_error": "skip"}
    result = search(jaxga.Constrained(f), workers=threads, max_evals=900, **settings)
    assert (result.success, result.maxcv, result.nfev) == (True, 0, len(calls))
    assert 100 < result.nfail < 260
    assert 0 <= result.fun - bowl(np.array([0.5, 1, 0.5])) < 0.1
    np.testing.assert_array_equal(result.aux, result.x)


def test_an_error_ends_it_with_the_result_so_far_and_a_rerun_goes_on(tmp_path):
    calls = []

    def f(x):
        calls.append(bowl(x))
        return calls[-1] if len(calls) != 41 else {}["mesh"]

    run = functools.partial(search, f, checkpoint=tmp_path / "run.npz", keep_evaluations=True)
    with pytest.raises(KeyError) as raised:
        run(max_evals=500)
    assert (raised.value.result.nfev, raised.value.result.fun) == (40, min(calls[:40]))
    result = run(max_evals=100)
    assert result.evaluations["fun"].tolist() == calls[:40] + calls[42:]  # One recognises f.
    assert (result.nfev, len(set(calls[:40] + calls[42:]))) == (100, 100)


def test_if_the_first_calls_all_fail_their_error_is_raised(threads):
    with pytest.raises(ZeroDivisionError, match=r"all of the first 2\d calls"):
        search(lambda x: 1 / 0, workers=threads, on_error="skip")


def test_a_small_budget_on_a_grid_calls_each_point_once(threads):
    calls = []

    def f(x):
        calls.append(tuple(x))
        return bowl(x)

    grid = {"bounds": [(0, 2), (0, 1), (3, 3)], "integrality": True}
    result = search(f, workers=threads, max_evals=50, **grid)
    assert (len(calls), len(set(calls)), result.x.tolist()) == (6, 6, [1, 1, 3])


@pytest.mark.slow
def test_each_call_of_a_noisy_f_has_its_own_key(threads):
    keys = []

    def f(key, x):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        return bowl(x) + np.random.default_rng(keys[-1]).normal(0, 0.1)

    result = search(jaxga.Noisy(f), workers=threads, max_evals=600)
    assert len(set(keys)) == len(keys) == result.nfev <= 600
    assert bowl(result.x) < 1


def test_an_executor_of_unknown_size_is_asked_for_it(threads):
    class Wrapped(Executor):
        submit = threads.submit

    with pytest.warns(UserWarning, match="pass their number as batch_size"):
        assert search(bowl, workers=Wrapped(), max_evals=400).nfev == 400


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"workers": map}, "a number of processes or an executor"),
        ({"trials": 2}, "leave trials out"),
        ({"method": "de"}, "leave method out"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        search(bowl, **settings)


@pytest.mark.slow
def test_dask_with_a_worker_that_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")

    def f(x):
        if x[0] == 4 and not (mark := tmp_path / "killed").exists():
            mark.touch()
            os._exit(1)
        return float(np.sum(np.abs(x - 1) ** 1.5))

    cluster = functools.partial(
        distributed.LocalCluster,
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    settings = {"distributed.scheduler.allowed-failures": 0}
    with dask.config.set(settings), cluster() as running, distributed.Client(running) as client:
        run = functools.partial(search, f, workers=client.get_executor(), keep_evaluations=True)
        result = run(max_evals=60, x0=[4, 0, 0], on_error="skip")
        client.wait_for_workers(2)
        in_step = functools.partial(
            run, asynchronous=False, method="de", batch_size=10, max_evals=40
        )
        assert in_step().fun == in_step(workers=None).fun
        with pytest.raises(TypeError, match="get_executor"):
            run(workers=client)
    errors = [error for error in result.evaluations["error"] if error]
    assert (result.nfev, result.nfail, result.success) == (60, len(errors), True)
    assert errors
    assert all(error.startswith("KilledWorker") for error in errors)
    assert result.fun < 0.5


@pytest.mark.slow
def test_a_front_on_our_own_processes_with_calls_that_kill_them():
    def f(x):
        if x[0] == 4:
            os._exit(1)
        return np.sum(x**2), np.sum((x - 2) ** 2)

    settings = {"workers": 2, "asynchronous": True, "on_error": "skip", "keep_evaluations": True}
    front = jaxga.pareto(f, [(-5, 5)] * 3, x0=[[1, 1, 1], [4, 0, 0]], max_evals=400, **settings)
    assert front.nfev == len(front.evaluations["fun[0]"]) <= 400
    assert (front.evaluations["x[0]"] == 4).sum() == front.nfail > 0
    assert np.median(np.ptp(front.x, axis=1)) < 0.5  # The best trade-offs lie on the diagonal.
