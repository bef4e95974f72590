"""A result rests on the user's own calls at x, by every route and after every resume."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

import jaxga

BOX = [(-5, 5)] * 2
SMALL = functools.partial(jaxga.MGG, population_size=20, children=10)
small = functools.partial(jaxga.minimize, bounds=BOX, method=SMALL, seed=0, max_evals=900)


def bowl(x):
    return float(np.sum((x - 1) ** 2))


@pytest.mark.parametrize("wrap", [lambda out: out, lambda out: [out], lambda out: {"a": out[:]}])
def test_a_constraint_may_reuse_one_array(wrap):
    out = np.zeros(1)

    def constraint(x):
        out[0] = x[0] - 0.5
        return wrap(out)

    result = small(bowl, constraints=constraint)
    assert (result.success, result.maxcv) == (True, 0)
    assert 0.45 < result.x[0] <= 0.5


@pytest.mark.parametrize("workers", [None, lambda f, xs: list(map(f, xs))])
def test_f_may_reuse_its_value_its_constraint_values_and_its_aux(workers):
    value, margin, aux = np.zeros(()), np.zeros(1), {"x": np.zeros(2)}

    def f(x):
        value[...], margin[0], aux["x"][:] = bowl(x), x[0] - 0.5, x
        return value, margin, aux

    result = small(jaxga.Constrained(f), has_aux=True, workers=workers)
    assert result.fun == bowl(result.x)
    assert 0.45 < result.x[0] <= 0.5
    assert np.array_equal(result.aux["x"], result.x)


def stairs(x):
    return jnp.sum(10 * jnp.floor(x) - 12 * x + (x - 1.5) ** 2)


@pytest.mark.filterwarnings("ignore:.*starts again on the host")
@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_penalty_elsewhere_excuses_no_difference_at_the_result(as_constraint):
    def penalised(x):
        return jnp.where(x.sum() > 6, 1e10, stairs(x))

    if as_constraint:
        limit = {"constraints": lambda x: penalised(x) + 10}
        result = small(lambda x: -jnp.sum(x), bounds=[(0, 10)] * 2, max_evals=6000, **limit)
        assert result.maxcv == max(0, penalised(result.x) + 10)
        assert result.success == (result.maxcv == 0)
    else:
        result = small(penalised, bounds=[(0, 10)] * 2, max_evals=6000)
        assert result.fun == pytest.approx(float(penalised(result.x)), rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*starts again on the host")
@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.where(x.sum() > 6, 1e10, stairs(x)),
        lambda x: stairs(x) + 1e10 * jnp.maximum(x - 3, 0).sum(),
    ],
)
def test_a_penalty_that_begins_at_the_result_excuses_no_difference(f):
    result = small(f, bounds=[(0, 10)] * 2, max_evals=20_000)
    assert result.fun == pytest.approx(float(f(result.x)), rel=1e-5)


def test_values_too_large_to_rank_beside_constraints_are_no_success():
    result = small(lambda x: 1e303 * (1 + bowl(x)), constraints=lambda x: x[0] - 3)
    assert not result.success
    assert "scale f down" in result.message


def test_a_constraint_that_fails_only_in_the_last_check_loses_nothing():
    calls = []

    def constraint(x):
        if len(calls) == 900:
            raise ConnectionError
        return x[0] - 9

    with pytest.warns(UserWarning, match="ConnectionError"):
        result = small(lambda x: calls.append(x) or bowl(x), constraints=constraint)
    assert result.fun == min(map(bowl, calls))


def test_a_column_of_bools_is_no_constraint():
    frame = pytest.importorskip("pandas").DataFrame
    with pytest.raises(TypeError, match="not a bool"):
        small(bowl, constraints=lambda x: frame({"room": [x[1] - 3], "fits": [x[0] <= 0]}))


@pytest.mark.parametrize("simulated", [False, True])
def test_a_compiled_result_is_feasible_by_the_users_float32_call(simulated):
    def constraint(x):
        return jnp.stack([1e6 * jnp.sum(x * x) - 2.3e6, 1e4 * (x[0] - x[1]) + 1e3])

    problem = {"f": jnp.sum, "constraints": constraint}
    if simulated:
        problem = {"f": jaxga.Constrained(lambda x: (jnp.sum(x), constraint(x)))}
    result = small(**problem, method="de", max_evals=20_000, trials=3)
    assert (result.compiled, result.success, result.maxcv) == (True, True, 0)
    assert all(constraint(x).max() <= 0 for x in result.trials.x)
    assert result.fun == pytest.approx(-np.sqrt(4.59), abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"max_evals": 3000}, {"step": 0.25}, {"workers": map}])
def test_a_constraint_that_reads_what_f_stored_is_no_success(options):
    model = {"stress": 0.0}

    def f(x):
        model["stress"] = x[0]
        return bowl(x)

    result = small(f, constraints=lambda x: model["stress"] - 0.1, **options)
    assert not result.success
    assert "jaxga.Constrained" in result.message
    assert result.maxcv == max(0, result.x[0] - 0.1)


def test_a_constraint_that_reads_what_f_stored_elsewhere_is_no_success():
    model = {"stress": 0.0}

    def f(x):
        model["stress"] = x[0]
        return bowl(x)

    def leaving_no_trace(call, points):  # As other processes do.
        values = list(map(call, points))
        model["stress"] = 0.0
        return values

    result = small(f, constraints=lambda x: model["stress"] - 0.1, workers=leaving_no_trace)
    assert not result.success
    assert "jaxga.Constrained" in result.message
    assert result.nfev <= 900


@pytest.mark.parametrize("wrap", [lambda v: v, lambda v: [v[0]], lambda v: v[0]])
def test_a_masked_value_counts_as_nan(wrap):
    def constraint(x):
        return wrap(np.ma.masked_where([x[0] > 0], [-1.0]))

    assert -0.1 < small(bowl, constraints=constraint).x[0] <= 0
    assert -0.1 < small(lambda x: wrap(np.ma.masked_where([x[0] > 0], [bowl(x)]))).x[0] <= 0


def test_units_are_refused_wherever_they_come_back():
    units = pytest.importorskip("astropy.units")
    for problem in [
        {"f": lambda x: bowl(x) * units.m},
        {"f": jaxga.Constrained(lambda x: (bowl(x), [x[0] * units.m]))},
        {"f": bowl, "constraints": lambda x: x * units.m},
        {"f": bowl, "constraints": NonlinearConstraint(np.sum, 0, 2 * units.m)},
    ]:
        with pytest.raises(TypeError, match=r"units \(m\)"):
            small(**problem)


def test_labels_of_a_constraint_must_agree():
    series = pytest.importorskip("pandas").Series
    limits = series({"a": 0.5, "b": 9.0})
    for fun in (lambda x: series({"b": x[1], "a": x[0]}), lambda x: {"b": x[1], "a": x[0]}):
        with pytest.raises(ValueError, match="same labels"):
            small(bowl, constraints=NonlinearConstraint(fun, -np.inf, limits))
    in_order = NonlinearConstraint(lambda x: {"a": x[0], "b": x[1]}, -np.inf, limits)
    assert 0.45 < small(bowl, constraints=in_order).x[0] <= 0.5


@pytest.mark.parametrize("offset", [0, 1e8])
@pytest.mark.parametrize("penalty", [0, 1e30])
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_checkpoint_of_another_f_is_refused_whatever_its_history(tmp_path, xp, offset, penalty):
    def f(x, a):
        return offset + xp.exp(8 * abs(x - a)).sum() + xp.where(x[0] < -3, penalty, 0)

    search = functools.partial(small, f, checkpoint=tmp_path / "run.npz")
    search(args=1.0)
    before = (tmp_path / "run.npz").read_bytes()
    with pytest.raises(ValueError, match="other values"):
        search(args=2.0)
    assert (tmp_path / "run.npz").read_bytes() == before
    assert search(args=1.0, max_evals=950).nfev == 950


def test_a_checkpoint_on_a_grid_is_refused_for_an_f_that_differs_far_from_its_best(tmp_path):
    search = functools.partial(small, integrality=True, max_evals=60, checkpoint=tmp_path / "a.npz")
    search(bowl)
    with pytest.raises(ValueError, match="other values"):
        search(lambda x: bowl(x) - 99 * (x[0] < -2), max_evals=200)
    assert search(bowl, max_evals=200).fun == 0


def test_an_f_that_gives_two_values_is_named_noisy_and_its_fresh_value_is_returned():
    generator, values = np.random.default_rng(0), []

    def f(x):
        values.append(bowl(x) + generator.normal())
        return values[-1]

    with pytest.warns(UserWarning, match="noisy=True"):
        result = small(f, max_evals=1000)
    assert result.fun == values[-1] > min(values)
    assert result.nfev == len(values) <= 1000
    with pytest.warns(UserWarning, match="noisy=True"):
        assert not small(f, max_evals=1000, target=-2).success


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("target", [None, 0])
def test_minus_infinity_is_no_success(jit, target):
    result = small(lambda x: jnp.where(x[0] > 0, -jnp.inf, 1.0), target=target, jit=jit)
    assert (result.fun, result.success) == (-np.inf, False)
    assert "infinite" in result.message


@pytest.mark.slow
@settings(max_examples=30)
@given(
    xp=st.sampled_from([np, np, jnp]),
    offset=st.sampled_from([0.0, -3.0, 1e4]),
    penalty=st.sampled_from([0.0, 1e10, np.inf, np.nan]),
    limit=st.sampled_from([-7.0, 0.5, 9.0]),
    form=st.sampled_from(["free", "constraint", "simulated"]),
    options=st.sampled_from([{}, {"trials": 2}, {"step": [0.5, 0.25]}, {"polish": True}]),
    maximize=st.booleans(),
    has_aux=st.booleans(),
    resumed=st.booleans(),
)
def test_any_result_is_what_the_users_functions_give(
    tmp_path_factory, xp, offset, penalty, limit, form, options, maximize, has_aux, resumed
):
    points, sign = [], -1 if maximize else 1

    def value(x):
        return sign * (offset + xp.sum((x - 1) ** 2) + xp.where(x[1] < -1, penalty, 0))

    def margin(x):
        return 1e3 * (xp.asarray(x)[0] - limit)

    def f(x):
        if xp is np:
            points.append(x.copy())
        parts = [value(x), *[margin(x)] * (form == "simulated"), *[2 * x] * has_aux]
        return tuple(parts) if len(parts) > 1 else parts[0]

    search = functools.partial(
        small,
        jaxga.Constrained(f) if form == "simulated" else f,
        constraints=margin if form == "constraint" else None,
        maximize=maximize,
        has_aux=has_aux,
        checkpoint=tmp_path_factory.mktemp("runs") / "run.npz" if resumed else None,
        **options,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if resumed:
            search(max_evals=100)
        result = search(max_evals=300)
    x = result.x
    assert result.compiled == (xp is jnp)
    assert result.fun == pytest.approx(
        float(value(x)), rel=0 if xp is np else 1e-5, abs=1e-7 * (xp is jnp)
    )
    violation = 0 if form == "free" else max(0, float(margin(x)))
    assert result.get("maxcv", 0) == violation
    assert result.success == (violation == 0)
    assert not has_aux or np.allclose(result.aux, 2 * x, 1e-6, 0)
    assert np.abs([x, *points]).max() <= 5
    assert result.nfev <= 300 * options.get("trials", 1)
    assert xp is jnp or resumed or result.nfev == len(points)


def test_a_callback_that_names_a_result_gets_one_beside_scipys_keyword():
    assert small(bowl, callback=lambda result, convergence=None: result.fun < 1).nfev < 900
