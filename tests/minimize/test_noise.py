"""`minimize` on a noisy objective: a good point, and an honest value there."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxga

BOX = [(-5, 5)] * 2
BEST = np.array([1.0, -2.0])
# Searches on the host that have these bounds share one compiled program.
noisy = functools.partial(jaxga.minimize, bounds=BOX, noisy=True, seed=0, max_evals=1000)


def bowl(x):
    return ((x - BEST) ** 2).sum(axis=-1)


class Simulator:
    """A bowl plus noise, which records its calls."""

    def __init__(self, noise=1.0, seed=0, fails_at=None, error=KeyboardInterrupt):
        self.noise, self.rng = noise, np.random.default_rng(seed)
        self.fails_at, self.error, self.points, self.values = fails_at, error, [], []

    def __call__(self, x):
        if len(self.values) == self.fails_at:
            self.fails_at = None
            raise self.error
        self.points.append(x.copy())
        self.values.append(bowl(x) + self.noise * self.rng.normal())
        return self.values[-1]

    def last_values_at(self, x):
        elsewhere = np.flatnonzero((np.array(self.points) != x).any(axis=1))
        return np.array(self.values[elsewhere[-1] + 1 :])


def test_fun_and_stderr_are_those_of_the_last_calls_which_come_out_of_the_budget():
    f = Simulator()
    result = noisy(lambda x: (value := f(x), {"value": value}), has_aux=True)
    fresh = f.last_values_at(result.x)
    assert result.nfev == len(f.values) == 1000
    assert 30 < len(fresh) < 60
    assert result.fun == pytest.approx(fresh.mean())
    assert result.stderr == pytest.approx(fresh.std(ddof=1) / np.sqrt(len(fresh)))
    assert result.aux["value"] in fresh
    assert result.history.fun.min() == result.history.fun[-1] == result.fun > min(f.values) + 2
    assert bowl(result.x) < 0.02
    assert result.success


def test_two_standard_errors_cover_the_truth_in_nine_runs_of_ten():
    results = [noisy(Simulator(seed=seed), max_evals=100, seed=seed) for seed in range(100)]
    errors = np.array([(each.fun - bowl(each.x)) / each.stderr for each in results])
    assert np.mean(abs(errors) <= 2) >= 0.9
    assert abs(errors.mean()) < 0.3


def test_without_noise_it_is_quick_and_exact_and_restarts_lose_nothing():
    assert noisy(bowl, max_evals=800).fun < 1e-10

    def rastrigin(x):
        return bowl(x) + 10 * (1 - np.cos(2 * np.pi * (x - BEST))).sum()

    results = [noisy(rastrigin, max_evals=budget) for budget in (2000, 3000, 4000, 12_000)]
    values = [each.fun for each in results]
    assert values == [rastrigin(each.x) for each in results]
    assert [each.stderr for each in results] == [0] * 4
    assert (np.diff(values) < 1e-9).all()
    assert values[-1] < 1e-9


def test_the_point_improves_with_the_budget_whatever_the_size_of_the_noise():
    for noise in (1e-6, 1.0):
        short, long = (
            np.mean([bowl(noisy(Simulator(noise, s), max_evals=n, seed=s).x) for s in range(3)])
            for n in (600, 6000)
        )
        assert long < short / 3 < 0.02 * noise


def test_rare_wild_values_do_not_lead_it():
    rng = np.random.default_rng(0)

    def f(x):
        return bowl(x) + 0.1 * rng.normal() + (rng.random() < 0.05) * 1e3 * rng.standard_cauchy()

    assert bowl(noisy(f, max_evals=2000).x) < 2e-3


def test_it_seeks_the_least_mean_and_not_the_least_median():
    rng = np.random.default_rng(0)

    def f(x):  # The median is least near BEST, and the mean halfway to BEST + [3, 0].
        return bowl(x) + (rng.random() < 0.1) * 10 * bowl(x - [3, 0]) + 0.5 * rng.normal()

    np.testing.assert_allclose(noisy(f, max_evals=20_000).x, [2.5, -2], atol=0.5)


def test_an_optimum_in_a_corner_is_found_exactly_when_maximising():
    rng = np.random.default_rng(0)
    results = [noisy(lambda x: x[0] - x[1] + rng.normal(), maximize=True, seed=s) for s in range(5)]
    assert np.median([each.x for each in results], axis=0).tolist() == [5, -5]
    assert all(abs(each.fun - each.x @ [1, -1]) < 3 * each.stderr for each in results)


def test_it_keeps_out_of_where_f_fails_and_says_what_the_mean_leaves_out():
    f = Simulator(0.1)
    result = noisy(lambda x: np.nan if x[0] > 0 or f.rng.random() < 0.1 else f(x))
    assert -0.2 < result.x[0] <= 0
    assert abs(result.fun - bowl(result.x)) < 3 * result.stderr
    assert "which gave NaN" in result.message


def test_a_target_is_met_by_a_mean_and_never_by_one_draw():
    f = Simulator()
    missed = noisy(f, target=-1)
    assert min(f.values) < -1 < missed.fun
    assert not missed.success
    assert missed.nfev == len(f.values) <= 1000

    f = Simulator()
    met = noisy(f, target=1, max_evals=10_000)
    assert met.success
    assert met.status == jaxga.Status.TARGET
    assert max(met.fun, bowl(met.x)) <= 1
    assert met.nfev == len(f.values) < 500


def keyed(key, x):
    return bowl(x) + np.random.default_rng(np.asarray(jax.random.key_data(key))).normal()


@pytest.mark.parametrize("target", [None, 0.3])
def test_a_resumed_search_ends_as_an_unbroken_one_and_a_finished_one_calls_nothing(
    tmp_path, target
):
    calls = []
    f = jaxga.Noisy(lambda key, x: calls.append(x) or keyed(key, x))
    run = functools.partial(noisy, f, noisy=False, target=target, max_evals=2000)
    whole, path = run(), tmp_path / "run.npz"
    halted = run(checkpoint=path, callback=lambda so_far: so_far.nfev > 100)
    assert halted.nfev < 150
    assert 0 < halted.stderr < 1
    for most_calls in (2000 - 100, 0):
        calls.clear()
        again = run(checkpoint=path)
        assert len(calls) <= most_calls
        np.testing.assert_array_equal(again.x, whole.x)
        assert (again.fun, again.stderr, again.nfev) == (whole.fun, whole.stderr, whole.nfev)
        assert again.status == whole.status


def test_workers_make_the_same_calls():
    with ThreadPoolExecutor(2) as pool:
        results = [noisy(jaxga.Noisy(keyed), max_evals=200, workers=each) for each in (1, pool.map)]
    assert len({(*each.x, each.fun, each.stderr) for each in results}) == 1


def test_a_halt_or_a_failure_still_gives_a_mean():
    f = Simulator(fails_at=300)
    interrupted = noisy(f)
    assert interrupted.nfev == len(f.values) == 304
    assert interrupted.fun == pytest.approx(np.mean(f.values[-4:]))
    assert not interrupted.success

    f = Simulator(fails_at=990, error=OSError)
    with pytest.warns(UserWarning, match="to measure the result raised OSError"):
        failed = noisy(f)
    assert failed.nfev == 990
    assert failed.fun == pytest.approx(f.last_values_at(failed.x).mean())

    timed = noisy(lambda x: time.sleep(0.001) or f(x), max_evals=None, max_time=0.5)
    assert timed.fun == pytest.approx(f.last_values_at(timed.x).mean())
    assert timed.stderr > 0


def test_a_budget_with_no_call_to_spare_says_so():
    result = noisy(Simulator(), max_evals=10, target=100)
    assert "luckiest draw" in result.message
    assert np.isnan(result.stderr)
    assert not result.success


def test_integers_choices_and_a_constraint_on_a_narrow_batch():
    rng, cost = np.random.default_rng(0), {"a": 2.0, "b": 0.0, "c": 1.0, "d": 3.0}

    def f(x):
        assert x["real"] <= 0
        return (x["real"] - 1) ** 2 + (x["whole"] - 7) ** 2 + cost[x["kind"]] + 0.5 * rng.normal()

    bounds = {"real": (-5, 5), "whole": jaxga.Integer(0, 20), "kind": jaxga.Choice(list(cost))}
    result = noisy(f, bounds=bounds, constraints=lambda x: x["real"], batch_size=2, max_evals=3000)
    assert (result.x["whole"], result.x["kind"], result.maxcv) == (7, "b", 0)
    assert result.x["real"] > -0.05


def test_compiled_trials_are_honest_and_so_is_their_winner():
    def f(key, x):
        return bowl(x) + jax.random.normal(key), 2 * x

    run = functools.partial(noisy, jaxga.Noisy(f), noisy=False, has_aux=True, trials=60)
    result = run(max_evals=300)
    trials = result.trials
    assert result.compiled
    assert trials.nfev.tolist() == [300] * 60
    assert np.mean(abs(trials.fun - bowl(trials.x)) <= 2 * trials.stderr) >= 0.85
    assert np.median(bowl(trials.x)) < 0.1  # A tenth of the noise.
    np.testing.assert_allclose(result.aux, 2 * result.x, rtol=1e-6)
    # The least of 60 means is over two standard errors too low, so other calls pick the winner.
    assert result.fun > trials.fun.min()
    assert result.stderr == trials.stderr[trials.fun == result.fun]


def test_each_trial_stops_at_its_own_target_with_any_method():
    result = noisy(Simulator(), method="es", trials=3, target=0.6, max_evals=5000)
    assert result.trials.success.all()
    assert (bowl(result.trials.x) < 0.6).all()
    assert len(set(result.trials.nit)) > 1


def test_a_shared_key_cancels_in_a_wide_search_and_not_in_the_result():
    f = jaxga.Noisy(lambda key, x: bowl(x) + 100 * jax.random.normal(key), shared=True)
    result = noisy(f, batch_size=300, max_evals=9000)
    assert result.compiled
    assert bowl(result.x) < 1e-8
    assert 3 < result.stderr < 12
    assert abs(result.fun) < 3 * result.stderr


def test_a_noisy_f_that_is_not_declared_gets_a_warning():
    with pytest.warns(UserWarning, match="noisy=True"):
        assert "stderr" not in noisy(Simulator(), noisy=False, method="es")
