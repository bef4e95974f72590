"""`Search`: any points, at any time, in any order."""

import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jaxga

BOX = [(-5, 5)] * 3
NAMED = {
    "rate": jaxga.Real(1e-4, 1, log=True),
    "layers": jaxga.Integer(1, 8),
    "kernel": jaxga.Choice(["rbf", "poly", None]),
    "route": jaxga.Permutation("abc"),
}


def bowl(x):
    return float(np.sum(np.abs(x - 1) ** 1.5))


def run(search, f, rounds, count=8):
    for _ in range(rounds):
        points = search.ask(count)
        search.tell(points, [f(x) for x in points])
    return search.result


def test_results_may_come_late_out_of_order_or_never():
    search, rng, waiting, told = jaxga.Search(BOX, seed=0), np.random.default_rng(0), [], []
    for _ in range(150):  # Far enough for the second algorithm to take over from the first.
        waiting += search.ask(int(rng.integers(1, 9)))
        rng.shuffle(waiting)
        while len(waiting) > 10:
            x = waiting.pop()
            if rng.random() < 0.9:
                told.append(bowl(x) if rng.random() < 0.8 else math.nan)
                search.tell(x, told[-1])
    result = search.result
    assert result.fun == bowl(result.x) == np.nanmin(told) == result.history.fun[-1] < 1e-2
    assert (result.success, result.nfev, result.nfail) == (True, len(told), np.isnan(told).sum())
    np.testing.assert_array_equal(result.evaluations["fun"], told)
    assert len(search.pending) > 10
    assert {tuple(x) for x in waiting} <= {tuple(x) for x in search.pending}


def test_points_asked_together_lie_apart():
    search = jaxga.Search(BOX, seed=0)
    assert pdist(search.ask(20) + search.ask(20)).min() > 0.05
    search.tell(search.pending, [bowl(x) for x in search.pending])
    assert pdist(search.ask(16)).min() > 0.01
    run(search, lambda x: float(np.sum((x - 1) ** 2)), 60)  # By now it has converged.
    assert pdist(search.ask(100), "chebyshev").min() > 1e-5


def test_ones_own_points_guide_the_search_and_are_not_asked_for():
    known = np.random.default_rng(0).uniform(-5, 5, (40, 3))
    warm, cold = jaxga.Search(BOX, seed=0, max_evals=8), jaxga.Search(BOX, seed=0)
    warm.tell(known, [bowl(x) for x in known])
    points = warm.ask(10)
    assert (len(points), warm.ask()) == (8, [])
    assert pdist([*known, *points]).min() > 0
    assert np.median(list(map(bowl, points))) < np.median(list(map(bowl, cold.ask(8)))) / 3


def test_a_point_that_was_rounded_on_its_way_still_answers_its_ask():
    search = jaxga.Search(BOX, seed=0, x0=[1, 2, 3], maximize=True)
    first, second = search.ask(2)
    assert first.tolist() == [1, 2, 3]
    search.tell(second.astype(np.float32), 5, seconds=60)
    search.tell([0, 0, 0], math.nan, error=OSError("spilt"))
    result = search.result
    assert [x.tolist() for x in search.pending] == [[1, 2, 3]]
    assert (result.x.tolist(), result.fun) == (second.astype(np.float32).tolist(), 5)
    assert result.evaluations["error"].tolist() == [None, "OSError: spilt"]
    np.testing.assert_array_equal(result.evaluations["seconds"], [60, math.nan])


def test_every_kind_of_variable_and_a_table_that_starts_another_study():
    pandas = pytest.importorskip("pandas")

    def f(x):
        wrong = (x["kernel"] is not None) + (x["route"][0] != "c")
        return (math.log10(x["rate"]) + 2) ** 2 + abs(x["layers"] - 3) + wrong

    result = run(jaxga.Search(NAMED, seed=0), f, 8)
    assert (result.x["layers"], result.x["kernel"], result.x["route"][0]) == (3, None, "c")
    table, again = pandas.DataFrame(result.evaluations), jaxga.Search(NAMED)
    assert list(table) == [*NAMED, "fun", "seconds", "error"]
    again.tell(table[list(NAMED)], table.fun, seconds=table.seconds, error=table.error)
    assert again.result.x == result.x


GOOD = {"rate": 0.1, "layers": 2, "kernel": "rbf", "route": ["a", "b", "c"]}


@pytest.mark.parametrize(
    ("x", "value", "extra", "message"),
    [
        (GOOD | {"rate": 2.0}, 1.0, {}, "rate.*outside"),
        (GOOD | {"rate": math.nan}, 1.0, {}, "rate"),
        (GOOD | {"layers": 2.5}, 1.0, {}, "layers"),
        (GOOD | {"kernel": "linear"}, 1.0, {}, "kernel.*linear"),
        (GOOD | {"route": ["a", "a", "c"]}, 1.0, {}, "route"),
        ({"rate": 0.1}, 1.0, {}, "lacks the variable"),
        *[(GOOD, bad, {}, "value must be one number") for bad in (None, "3", True, 1j, {"a": 1})],
        (GOOD, [1, 2], {}, "objectives=2"),
        ([GOOD, GOOD | {"layers": 9}], [1, 2], {}, r"x\[1\].*layers"),
        ([GOOD, GOOD], [1, "two"], {}, r"value\[1\]"),
        ([GOOD, GOOD], [1], {}, "1 entries for the 2 points"),
        ([GOOD, GOOD], 1.0, {}, "a value for each"),
        (GOOD, 1.0, {"constraints": [0.5]}, "earlier points were told 0"),
        (GOOD, 1.0, {"seconds": -1}, "seconds"),
        (GOOD, 1.0, {"error": "burnt"}, "NaN"),
    ],
)
def test_a_bad_tell_is_refused_by_name_and_changes_nothing(tmp_path, x, value, extra, message):
    search = jaxga.Search(NAMED, checkpoint=(path := tmp_path / "study"))
    search.tell(GOOD, 3.0)
    before = path.read_bytes()
    with pytest.raises((TypeError, ValueError), match=message):
        search.tell(x, value, **extra)
    assert (path.read_bytes(), search.result.nfev) == (before, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "de"}, "leave method out"),
        ({"method": jaxga.CHC}, "CHC.*leave method out"),
        ({"boundary": "extended"}, "another boundary"),
        ({"objectives": 1}, "objectives"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxga.Search(BOX, **settings)


def test_an_empty_search_has_a_result_and_is_not_pickled():
    search = jaxga.Search(BOX)
    assert (search.result.success, search.result.x, search.ask(0)) == (False, None, [])
    assert len(search.result.evaluations["fun"]) == 0
    with pytest.raises(TypeError, match="checkpoint"):
        pickle.dumps(search)


def test_a_grid_is_handed_out_once():
    search = jaxga.Search([(0, 2), (0, 1), (3, 3)], integrality=True, seed=0)
    search.tell([0, 0, 3], 1.0)
    with pytest.warns(UserWarning, match="only 5 new points of 8"):
        points = search.ask(8)
    assert sorted(map(tuple, points)) == list(itertools.product(range(3), range(2), [3]))[1:]


@pytest.mark.slow
def test_constraints_as_functions_and_as_values_told():
    search = jaxga.Search(BOX, seed=0, constraints=lambda x: x[0] - 0.5)
    search.tell([1, 1, 1], 0.0, constraints=[1.0])
    assert (search.result.success, search.result.maxcv) == (False, 1.0)
    search.tell([0, 0, 0], math.nan)
    for _ in range(15):
        for x in search.ask(4):
            assert x[0] <= 0.5
            search.tell(x, bowl(x), constraints=[x[1]])
    result = search.result
    assert (result.success, result.maxcv, result.nfail) == (True, 0, 1)
    assert 0 <= result.fun - bowl(np.array([0.5, 0, 1])) < 0.3
    table = result.evaluations
    np.testing.assert_array_equal(table["maxcv"][2:], table["x[1]"][2:].clip(0))


@pytest.mark.slow
def test_under_noise_the_value_is_a_mean_of_fresh_calls():
    rng = np.random.default_rng(0)
    result = run(jaxga.Search(BOX, seed=0, noisy=True), lambda x: bowl(x) + rng.normal(), 75)
    assert bowl(result.x) < 1
    assert abs(result.fun - bowl(result.x)) < 3 * result.stderr < 3
    assert result.fun > result.evaluations["fun"].min() + 1


@pytest.mark.slow
def test_several_objectives_give_a_front():
    search = jaxga.Search(BOX, seed=0, maximize=[False, True])
    search.tell([5, 5, 5], math.nan)
    result = run(search, lambda x: (np.sum(x**2), -np.sum((x - 2) ** 2)), 50)
    assert len(result.x) > 15
    assert np.median(np.ptp(result.x, axis=1)) < 0.5  # The best trade-offs lie on the diagonal.
    np.testing.assert_array_equal(result.fun[:, 0], np.sum(result.x**2, axis=1))
    assert {"fun[0]", "fun[1]"} < set(result.evaluations)


def test_threads_may_share_a_search():
    search = jaxga.Search(BOX, seed=0)
    with ThreadPoolExecutor(4) as executor:
        list(executor.map(lambda _: run(search, bowl, 5, count=1), range(4)))
    assert (search.result.nfev, search.pending) == (20, [])
