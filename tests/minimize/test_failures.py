"""Calls that fail, the table of calls, and slow calls that outlive a broken run."""

import functools
import math
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen

import jaxga

BOX = [(-5, 5)] * 2
search = functools.partial(
    jaxga.minimize,
    bounds=BOX,
    method=functools.partial(jaxga.MGG, population_size=20, children=10),
    seed=0,
    max_evals=200,
    jit=False,
)


def sphere(x):
    return float(np.sum((x - 1) ** 2))


class Flaky:
    """Fails at random, and counts."""

    def __init__(self, f, rate, seed=0, with_nan=False):
        self.f, self.rate, self.rng, self.with_nan = f, rate, np.random.default_rng(seed), with_nan
        self.calls = self.failures = 0

    def __call__(self, x):
        self.calls += 1
        if self.rng.random() >= self.rate:
            return self.f(x)
        self.failures += 1
        if self.with_nan:
            return math.nan
        raise OSError("no licence")


@pytest.mark.parametrize("with_nan", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_failures_at_random_only_cost_their_calls(with_nan):
    solve = functools.partial(
        jaxga.minimize, bounds=[(-5, 5)] * 6, target=1e-8, max_evals=20_000, on_error="skip"
    )
    sound, flaky = [], []
    for seed in range(5):
        f = Flaky(rosen, 0.2, seed, with_nan)
        result = solve(f, seed=seed)
        assert result.success
        assert (result.fun, result.nfev, result.nfail) == (rosen(result.x), f.calls, f.failures)
        flaky.append(result.nfev)
        sound.append(solve(rosen, seed=seed).nfev)
    assert sum(flaky) < 2 * sum(sound)


def test_a_region_that_always_fails_is_avoided_and_seldom_tried_twice():
    def f(x):
        if x[0] < 0.5:
            raise SystemExit("diverged")
        return sphere(x)

    result = search(f, max_evals=1500, on_error="skip", keep_evaluations=True)
    table = result.evaluations
    failed = np.isnan(table["fun"])
    assert result.fun < 1e-3
    assert (failed == (table["x[0]"] < 0.5)).all()
    assert set(table["error"][failed]) == {"SystemExit: diverged"}
    assert failed[-500:].mean() < 0.1
    points = set(zip(table["x[0]"][failed], table["x[1]"][failed], strict=True))
    assert failed.sum() - len(points) <= 1 + math.sqrt(result.nfail)


@pytest.mark.parametrize("budget", [10, 37, 1000])
def test_retries_stay_within_the_budget_and_a_failed_last_check_changes_nothing(budget):
    for seed in range(4):
        f = Flaky(sphere, 0.5, seed)
        result = search(f, max_evals=budget, on_error="skip", keep_evaluations=True)
        assert f.calls == result.nfev == len(result.evaluations["fun"]) <= budget
        assert result.fun == sphere(result.x) == np.nanmin(result.evaluations["fun"])


@pytest.mark.parametrize("budget", [10, 1000])
def test_if_the_first_calls_all_fail_their_error_is_raised(budget):
    f = Flaky(sphere, 1.0)
    with pytest.raises(OSError, match=r"(?s)no licence.*all of the first") as raised:
        search(f, max_evals=budget, on_error="skip")
    assert f.calls == min(budget, 20)
    assert "at x = " in raised.value.__notes__[0]


def test_an_error_carries_the_table_so_far():
    calls = []

    def f(x):
        calls.append(sphere(x))
        return calls[-1] if len(calls) < 41 else {}["mesh"]

    with pytest.raises(KeyError) as raised:
        search(f, keep_evaluations=True)
    assert raised.value.result.evaluations["fun"].tolist() == calls[:40]
    assert raised.value.result.fun == min(calls[:40])


@pytest.mark.slow
def test_a_call_that_hangs_or_kills_its_process_is_skipped():
    def f(x):
        if x[0] == 4:
            time.sleep(600)
        return os._exit(3) if x[0] == 3 else x @ x

    x0 = [[4, 0], [3, 0]]
    result = search(f, x0=x0, max_evals=10, timeout=1, on_error="skip", keep_evaluations=True)
    hung, died, *others = result.evaluations["error"]
    assert (result.nfev, result.nfail, others) == (10, 2, [None] * 8)
    assert hung == "TimeoutError: f did not return within timeout=1 s"
    assert "exit code 3" in died


def test_the_table_has_a_column_a_variable_and_what_each_call_gave():
    pandas = pytest.importorskip("pandas")

    def f(x):
        return x["seconds"] + len(x["kernel"]), [x["seconds"] - 0.5]

    bounds = {"seconds": jaxga.Real(0.1, 1, log=True), "kernel": jaxga.Choice(["rbf", "poly"])}
    result = search(
        jaxga.Constrained(f), bounds=bounds, maximize=True, trials=2, keep_evaluations=True
    )
    table = pandas.DataFrame(result.evaluations)
    assert list(table) == ["x.seconds", "kernel", "fun", "maxcv", "seconds", "error", "trial"]
    assert table.trial.value_counts().sort_index().tolist() == result.trials.nfev.tolist()
    assert (table.fun == table["x.seconds"] + table.kernel.map(len)).all()
    assert (table.maxcv == (table["x.seconds"] - 0.5).clip(0)).all()
    assert table.fun[table.maxcv == 0].max() == result.fun
    assert (table.seconds > 0).all()
    assert table.error.isna().all()


def test_skipping_changes_no_search_on_workers_or_on_whole_batches():
    def f(x):
        if np.any(x[..., 1] > 4.9):
            raise ValueError("too high")
        return np.sum((x - 1) ** 2, axis=-1)

    alone = search(f, on_error="skip", x0=[0, 5])
    with ThreadPoolExecutor(3) as executor:
        for workers in (executor, executor.map):
            shared = search(f, on_error="skip", x0=[0, 5], workers=workers)
            assert (shared.fun, shared.nfev, shared.nfail) == (alone.fun, alone.nfev, alone.nfail)
    whole = search(Flaky(lambda x: f(x - 1), 0.3), on_error="skip", vectorized=True)
    assert 0 < whole.nfail < whole.nfev <= 200
    assert whole.fun == f(whole.x - 1)


@pytest.mark.parametrize("moment", [4, 16])
def test_a_checkpoint_holds_every_slow_call_that_has_ended(tmp_path, monkeypatch, moment):
    """The file is copied in the middle of a call, which is all that a kill would leave."""
    monkeypatch.setattr("jaxga._search.checkpoint.saving._CALL_PER_SAVE", 0)  # Whatever the disk.
    path, left, calls = tmp_path / "run.npz", tmp_path / "left.npz", []

    def f(x):
        if len(calls) == moment and not left.exists():
            shutil.copy(path, left)
        time.sleep(0.02)
        calls.append(tuple(x))
        return sphere(x), {"x": x.copy()}

    run = functools.partial(search, max_evals=20, has_aux=True, keep_evaluations=True)
    unbroken = run(f, checkpoint=path)
    first, calls = calls, []
    with pytest.raises(ValueError, match="gives other values"):
        run(lambda x: (sphere(x) + 1, None), checkpoint=left)
    resumed = run(f, checkpoint=left)
    # One call recognises f, and one may check the result.
    assert calls[1 : 21 - moment] == first[moment:]
    assert len(calls) <= 22 - moment
    assert (resumed.fun, resumed.nfev) == (unbroken.fun, unbroken.nfev)
    assert resumed.evaluations["fun"].tolist() == unbroken.evaluations["fun"].tolist()
    assert (resumed.aux["x"] == unbroken.x).all()


def test_a_rerun_goes_on_counting_failures(tmp_path):
    f, path = Flaky(sphere, 0.3), tmp_path / "run.npz"
    first = search(f, max_evals=100, on_error="skip", keep_evaluations=True, checkpoint=path)
    search(f, max_evals=200, on_error="skip", checkpoint=path)
    last = search(f, max_evals=300, on_error="skip", keep_evaluations=True, checkpoint=path)
    errors = last.evaluations["error"]
    assert len(errors) == last.nfev
    assert list(errors).count("OSError: no licence") == last.nfail > 2 * first.nfail
