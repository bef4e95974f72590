"""Errors say where they arose and keep the work so far, and limits hold at every stage."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._problem import deadline

SMALL = functools.partial(jaxga.MGG, population_size=20, children=10)
small = functools.partial(jaxga.minimize, bounds=[(-5, 5)] * 2, method=SMALL, seed=0, max_evals=900)


def bowl(x):
    return float(np.sum((x - 1) ** 2))


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.fixture
def clock(monkeypatch):
    """A clock that only the test moves."""
    now = [0.0]
    monkeypatch.setattr(deadline, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    return now


@pytest.mark.parametrize("role", ["f", "constraints"])
def test_an_error_gives_its_point_and_carries_the_result_so_far(role):
    points = []

    def fails(x):
        points.append(x.copy())
        x[:] = 0
        return {}["missing"] if len(points) == 45 else bowl(points[-1]) - 99

    with pytest.raises(KeyError, match="missing") as caught:
        small(**{"f": bowl, role: fails})
    assert f"{points[-1][0]:.17g}"[:12] in caught.value.__notes__[0]
    if role == "f":
        assert caught.value.result.nfev == 44
        assert caught.value.result.fun == min(map(bowl, points[:-1])) - 99


@pytest.mark.parametrize("jit", [False, None])
def test_a_result_outlives_an_f_that_raises_at_an_infeasible_point(jit):
    def f(x):
        if not isinstance(x, jax.core.Tracer) and x[0] > 4.9:
            raise KeyError("undefined here")
        return jnp.sum(x)

    result = small(f, constraints=lambda x: 6 - x[0], jit=jit)
    assert (result.success, result.maxcv) == (False, 6 - result.x[0])
    assert np.isnan(result.fun)


@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: [x - 2, 3.5 - x.sum()],
        lambda x: {"each": x - 2, "sum": {"least": 3.5 - x.sum()}},
        lambda x: np.inf if x[0] < 1 else (x[0] - 2, x[1] - 2, 3.5 - x.sum()),
    ],
)
def test_constraint_values_may_be_ragged_nested_or_a_bare_infinity(constraint, simulated):
    problem = {"f": bowl, "constraints": constraint}
    if simulated:
        problem = {"f": jaxga.Constrained(lambda x: (bowl(x), constraint(x)))}
    result = small(**problem, max_evals=3000)
    assert result.success
    assert result.x == pytest.approx([1.75, 1.75], abs=0.05)


def test_a_constraint_whose_length_changes_is_refused():
    with pytest.raises(ValueError, match="earlier calls"):
        small(bowl, constraints=lambda x: x[x > -3] - 9)


def test_a_polished_point_outlives_a_longer_run(tmp_path):
    search = functools.partial(small, bowl, checkpoint=tmp_path / "run.npz")
    polished, longer = search(max_evals=300, polish=True), search(max_evals=400)
    assert longer.fun == polished.fun < 1e-12 < small(bowl, max_evals=400).fun
    assert np.array_equal(longer.x, polished.x)


def test_ctrl_c_during_a_polish_halts_it():
    values = []

    def f(x):
        if len(values) == 820:
            raise KeyboardInterrupt
        values.append(valley(x))
        return values[-1]

    result = small(f, polish=True)
    assert (result.success, result.nfev, result.fun) == (False, 820, min(values))
    assert "interrupted" in result.message


def test_max_time_ends_a_compiled_polish(clock):
    def f(x):
        jax.debug.callback(lambda _: clock.__setitem__(0, clock[0] + 1), x)
        return valley(x)

    result = small(f, polish=True, max_time=815, jit=True)
    assert "time was used" in result.message
    assert 810 < result.nfev < 860


def test_max_time_is_checked_between_calls_of_a_constraint(clock):
    def slow(x):
        clock[0] += 1
        return x[0] - 9

    small(bowl, constraints=slow, max_time=13.5, method=lambda space: jaxga.MGG(space, children=99))
    assert clock[0] < 16


def test_an_f_that_never_varies_spends_its_budget_and_says_so(monkeypatch):
    monkeypatch.setattr("jaxga._search.limits._LEAST_DEFAULT_EVALS", 10)
    result = jaxga.minimize(lambda x: np.nan if x[0] > 4 else 3.0, [(-5, 5)], seed=0)
    assert result.nfev > 9900
    assert "never varied" in result.message


def test_a_named_tuple_as_args_is_explained_in_both_apis():
    data = collections.namedtuple("Data", "a b")(1.0, 2.0)
    with pytest.raises(TypeError, match=r"args=\(it,\)"):
        small(lambda x, data: bowl(x), args=data)
    algo = SMALL(jaxga.spaces.Bounded([0], [1]))
    with pytest.raises(TypeError, match=r"args=tuple\(args\)"):
        jaxga.run(algo, lambda x, a, b: x[0], jax.random.key(0), max_evals=10, args=data)
