"""The descent by itself: where it ends, how soon, and when it gives up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize, rosen

from jaxga._engine.records import Score
from jaxga._runtime.versions import enable_x64
from jaxga.algorithms.descent import descent_for
from jaxga.algorithms.descent.base import DONE
from jaxga.algorithms.descent.quadratic import nearest_allowed
from jaxga.spaces import Bounded

DIM = 5
RNG = np.random.default_rng(0)
STRETCH = np.logspace(0, 3, DIM)[:, None] * np.linalg.qr(RNG.normal(size=(DIM, DIM)))[0]
START = np.array([2.0, 1.5, -0.5, 2.5, 0.3])


@jax.jit
def propose(descent, state):
    genes, state = descent.propose(state, jnp.zeros((descent.batch, DIM)))
    return genes, state, descent.rows_needed(state), state.walk.phase


update = jax.jit(lambda descent, *told: descent.learn(*told, Score(told[-1])))


def descend(f):
    """Returns the last point, and every point at which f was called."""
    with enable_x64():
        descent, calls = descent_for(Bounded([-3.0] * DIM, [3.0] * DIM), 8, 0), []
        state = descent.restart(descent.start(), jnp.bool_(True), jnp.bool_(True), START)
        while len(calls) < 3000:
            genes, state, needed, phase = jax.device_get(propose(descent, state))
            if phase == DONE:
                return state.point, np.array(calls)
            calls.extend(genes[:needed])
            values = [f(x) if row < needed else np.inf for row, x in enumerate(genes)]
            state = update(descent, state, genes, np.array(values, float))
    raise AssertionError("the descent never ended")


@pytest.mark.parametrize(
    ("f", "most_calls"),
    [(lambda x: np.sum((STRETCH @ (x - 1)) ** 2) + 7, 200), (rosen, 600)],
    ids=["ellipsoid", "rosenbrock"],
)
def test_it_converges_on_few_calls(f, most_calls):
    point, calls = descend(f)
    np.testing.assert_allclose(point, 1, atol=1e-6)
    assert len(calls) < most_calls


def test_it_slides_along_walls_and_never_leaves_the_box():
    matrix, centre = STRETCH[:, ::-1] / np.logspace(0, 2, DIM)[:, None], np.array([5, -4, 0, 1, 4])

    def f(x):
        return np.sum((matrix @ (x - centre)) ** 2)

    point, calls = descend(f)
    expected = minimize(f, START, bounds=[(-3, 3)] * DIM, tol=1e-14)
    assert (abs(expected.x) == 3).any()
    assert f(point) <= expected.fun * (1 + 1e-9)
    assert (abs(calls) <= 3).all()


@pytest.mark.parametrize(
    "f",
    [lambda x: 1.0, lambda x: np.floor(x).sum(), lambda x: RNG.normal(), lambda x: np.inf],
    ids=["flat", "steps", "noise", "infinite"],
)
def test_it_gives_up_soon_where_there_is_no_slope(f):
    assert len(descend(f)[1]) < 25 * DIM


def test_the_quadratic_programme_meets_the_conditions_for_an_optimum():
    solve = jax.jit(nearest_allowed)
    for _ in range(10):
        wish, rows, limits = 3 * RNG.normal(size=4), RNG.normal(size=(9, 4)), RNG.uniform(0, 1, 9)
        with enable_x64():
            step, multipliers = jax.device_get(solve(wish, rows, limits, np.zeros(9)))
        slack = limits - rows @ step
        assert slack.min() > -1e-12
        assert multipliers.min() >= 0
        np.testing.assert_allclose(multipliers * slack, 0, atol=1e-11)
        np.testing.assert_allclose(step + multipliers @ rows, wish, atol=1e-11)


@pytest.mark.parametrize("slab", [1, 1e-9])
def test_many_rows_give_the_step_that_their_few_binding_ones_give(slab):
    rng, solve = np.random.default_rng(1), jax.jit(nearest_allowed)
    wish, rows, inside = 3 * rng.normal(size=8), rng.normal(size=(400, 8)), rng.normal(size=8)
    rows[1], room = -rows[0], np.r_[slab, slab, rng.uniform(0.1, 1, 398)]
    limits = rows @ inside + room
    with enable_x64():
        step, multipliers = jax.device_get(solve(wish, rows, limits, np.zeros(400)))
        near = np.argsort(limits - rows @ step)[:20]
        expected = np.asarray(solve(wish, rows[near], limits[near], np.zeros(20))[0])
    assert (rows @ expected - limits).max() < 1e-12
    np.testing.assert_allclose(step, expected, atol=1e-7)
    np.testing.assert_allclose(step + multipliers @ rows, wish, atol=1e-7)


@pytest.mark.parametrize(("step", "margins"), [([1, 0] * 12, 3), (None, 400)], ids=["grid", "many"])
def test_descents_along_constraints_trace_in_float32_under_strict_promotion(step, margins):
    def one_step(descent):
        genes, state = descent.propose(descent.start(), jnp.zeros((8, 24), np.float32))
        score = Score(genes[:, 0], jnp.zeros((8, margins), np.float32))
        return descent.learn(state, genes, genes[:, 0], score)

    with enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        descent = descent_for(Bounded([0] * 24, 9, step=step, dtype=np.float32), 8, margins)
        state = jax.eval_shape(one_step, descent)
    assert {leaf.dtype for leaf in jax.tree.leaves(state)} == {np.dtype(np.float32)}
