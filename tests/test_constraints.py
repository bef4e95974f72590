"""Constraints in the pure API, and `Constrained` in every entry point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import spaces

KEY = jax.random.key(0)
SPACE = spaces.Bounded([-2, -2], [2, 2])
ALGO = jaxga.MGG(SPACE, population_size=20, children=10)


def disc(x):
    return jnp.stack([x @ x - 2, -9 - x[0]])


def beyond(x):
    """Nothing in the box meets these. The corner (2, 2) comes nearest."""
    return jnp.stack([3 - x[0], 4 - x[1]])


class HillClimb(jaxga.Algorithm):
    batch_size = 16

    def start(self, key):
        return jnp.zeros(2), jnp.float32(jnp.inf)

    def propose(self, key, search):
        scale = 0.5 ** jnp.arange(16)[:, None]
        return self.space.repair(search[0][None] + scale * jax.random.normal(key, (16, 2))), search

    def update(self, key, search, genes, fitness):
        better = fitness.min() < search[1]
        return jnp.where(better, genes[fitness.argmin()], search[0]), jnp.minimum(
            fitness.min(), search[1]
        )


ALGORITHMS = {
    name: getattr(jaxga, name)(SPACE)
    for name in ["CHC", "DE", "DPMBGA", "EMGG", "ES", "G3", "GA", "JGG", "OpenES", "Portfolio"]
} | {
    "HillClimb": HillClimb(SPACE),
    "Islands": jaxga.Islands(ALGO, 3),
    "Extended": jaxga.MGG(spaces.Extended([-2, -2], [2, 2])),
}


@pytest.mark.slow_unless("HillClimb", "Islands", "Portfolio")
@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_ends_on_the_edge_of_the_feasible_region(name):
    result = jaxga.run(ALGORITHMS[name], jnp.sum, KEY, max_evals=20_000, constraints=disc)
    assert (result.success, result.maxcv, result.state.maxcv) == (True, 0, 0)
    assert result.x @ result.x <= 2 + 1e-6
    assert result.fun == result.x.sum() < -1.97


def test_a_portfolio_that_follows_constraints_goes_on_by_run_step_and_restore():
    algo = ALGORITHMS["Portfolio"]
    state = jaxga.run(algo, jnp.sum, KEY, max_evals=600, constraints=disc).state
    assert float(state.best_fitness) == pytest.approx(-2, abs=1e-3)
    state, _ = algo.step(KEY, jaxga.restore(algo, state), jnp.sum, constraints=disc)
    assert state.nfev == 612
    with pytest.raises(ValueError, match="pass the same constraints"):
        algo.step(KEY, state, jnp.sum)


def test_with_nothing_feasible_each_trial_gives_its_least_violation_and_its_own_value():
    keys = jax.random.split(KEY, 3)
    result = jaxga.run_trials(ALGO, jnp.sum, keys, max_evals=2000, constraints=beyond, target=9)
    assert not result.success.any()
    assert (result.nfev == 2000).all()
    np.testing.assert_array_equal(result.maxcv, 4 - result.x[:, 1])
    np.testing.assert_array_equal(result.fun, result.x.sum(axis=1))
    np.testing.assert_allclose(result.x, 2, atol=0.01)
    assert (result.history.fun == np.inf).all()
    assert all("No feasible point" in message for message in result.message)


def test_a_limit_may_be_swept_by_vmap():
    def solve(radius):
        return jaxga.run(
            ALGO, jnp.sum, KEY, max_evals=4000, constraints=lambda x: x @ x - radius**2
        )

    result = jax.jit(jax.vmap(solve))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(result.fun, -np.sqrt(2) * np.array([1, 2]), atol=0.02)
    assert not result.maxcv.any()


@pytest.mark.parametrize("constraint", [disc, beyond])
def test_step_equals_ask_and_tell_under_scan_from_a_plain_state(constraint):
    def by_step(state, key):
        return ALGO.step(key, state, jnp.sum, constraints=constraint)[0], None

    def by_tell(state, key):
        x, state = ALGO.ask(key, state)
        return ALGO.tell(key, state, x.sum(1), constraints=jax.vmap(constraint)(x)), None

    keys = jax.random.split(KEY, 50)
    one, other = (jax.lax.scan(body, ALGO.init(KEY), keys)[0] for body in (by_step, by_tell))
    np.testing.assert_allclose(one.best_x, other.best_x, 1e-5)
    assert float(one.maxcv) == pytest.approx(max(0, float(constraint(one.best_x).max())), rel=1e-5)
    assert (one.maxcv == 0) == (constraint is disc)


def test_tell_reads_constraints_as_rows_and_refuses_other_shapes():
    x, asked = ALGO.ask(KEY, ALGO.init(KEY))
    values, margins = np.arange(10.0), 3.5 - np.arange(10.0)
    for given in (margins, margins[:, None], [[m, -1] for m in margins], {"a": margins}):
        np.testing.assert_array_equal(ALGO.tell(KEY, asked, values, constraints=given).best_x, x[4])
    with pytest.raises(ValueError, match="a row for each of the 10"):
        ALGO.tell(KEY, asked, values, constraints=np.zeros((3, 10)))
    with pytest.raises(TypeError, match="not a bool"):
        ALGO.tell(KEY, asked, values, constraints=margins > 0)


def test_a_second_ask_warns_and_points_to_search():
    _, asked = ALGO.ask(KEY, ALGO.init(KEY))
    with pytest.warns(UserWarning, match=r"jaxga\.Search"):
        ALGO.ask(KEY, asked)


def simulated(key, x):
    return x.sum(-1) + 1e-4 * jax.random.normal(key), (x * x).sum(-1) - 2, {"x": x}


@pytest.mark.parametrize(
    ("f", "vectorized"),
    [
        (jaxga.Constrained(jaxga.Noisy(simulated)), False),
        (jaxga.Noisy(jaxga.Constrained(simulated), shared=True), True),
    ],
)
def test_one_simulation_gives_the_value_the_constraints_and_the_aux(f, vectorized):
    settings = {"has_aux": True, "vectorized": vectorized, "constraints": lambda x: -0.5 - x[0]}
    result = jaxga.run(ALGO, f, KEY, max_evals=4000, **settings)
    np.testing.assert_allclose(result.x, [-0.5, -np.sqrt(1.75)], atol=0.02)
    np.testing.assert_array_equal(result.aux["x"], result.x)
    assert result.maxcv == 0


def test_minimize_runs_a_simulation_once_a_point_and_follows_its_constraints():
    points = []

    def f(x):
        points.append(tuple(x))
        return x.sum(), [x @ x - 2, x[0] - 1]

    result = jaxga.minimize(
        jaxga.Constrained(f), [(-2, 2)] * 2, seed=0, target=-2 + 1e-7, max_evals=900
    )
    assert (result.success, result.maxcv, result.nfev) == (True, 0, len(points))


@pytest.mark.parametrize(("returned", "has_aux"), [(1.0, False), ((1.0, 2.0), True)])
def test_a_simulation_that_returns_too_little_is_told_what_to_return(returned, has_aux):
    f = jaxga.Constrained(lambda x: returned)
    with pytest.raises(TypeError, match=r"\(value, constraint values"):
        jaxga.run(ALGO, f, KEY, max_evals=10, has_aux=has_aux)
    with pytest.raises(TypeError, match=r"\(value, constraint values"):
        jaxga.minimize(f, [(0, 1)], has_aux=has_aux, method="mgg")


def test_a_state_from_another_box_is_refused_and_under_jit_no_success():
    def f(x):
        return jnp.sum((x + 1.5) ** 2)

    state = jaxga.run(ALGO, f, KEY, max_evals=500).state
    other = jaxga.MGG(spaces.Bounded([0, 0], [2, 2]), population_size=20, children=10)
    with pytest.raises(ValueError, match="another box"):
        jaxga.run(other, f, KEY, max_evals=600, state=state)
    assert not jax.jit(lambda state: jaxga.run(other, f, KEY, max_evals=600, state=state))(
        state
    ).success


@pytest.mark.parametrize("target", [None, 0])
def test_minus_infinity_is_no_success_in_run(target):
    result = jaxga.run(
        ALGO, lambda x: jnp.log(jnp.maximum(x[0], 0)), KEY, max_evals=100, target=target
    )
    assert (result.fun, result.success) == (-np.inf, False)
    assert "infinite" in result.message


def test_a_value_too_large_for_a_state_from_init_is_not_reported_as_a_smaller_one():
    state = ALGO.init(KEY)
    result = jaxga.run(ALGO, lambda x: 1e32, KEY, max_evals=50, constraints=disc, state=state)
    assert (result.fun, result.success) == (np.inf, False)


def test_a_bare_infinity_told_for_a_point_stands_for_all_its_constraint_values():
    x, state = ALGO.ask(KEY, ALGO.init(KEY))
    after = ALGO.tell(KEY, state, np.arange(10), constraints=[np.inf] * 9 + [[-1.0, -2.0]])
    assert np.array_equal(after.best_x, x[9])
    with pytest.raises(ValueError, match="1 values for one point and 2 for another"):
        ALGO.tell(KEY, state, np.arange(10), constraints=[1.0] * 9 + [[-1.0, -2.0]])
