"""`args`, `vectorized`, `has_aux`, several starting points, `state`, shared noise and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.spaces import Bounded, Extended

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 3)
# On a grid, rounding cannot tell differently compiled programs apart.
GRID = Bounded([-20] * 3, 20, integrality=True)
ALGO = jaxga.MGG(GRID, population_size=12, children=6)


def bowl(x, centre=7):
    return jnp.sum((x - centre) ** 2, axis=-1)


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


def test_new_args_cost_no_compile(compiles):
    def f(x, data, options):
        return options["scale"] * bowl(x, data[jnp.argmax(x) * 0])  # NumPy data, traced index.

    def solve(centre, scale):
        args = np.full(2, centre, np.float32), {"scale": scale, "name": "any object"}
        return jaxga.run(ALGO, f, KEY, max_evals=6, args=args, x0=[centre + 1, centre, centre])

    assert solve(3, 2.5).fun == 2.5
    compiles.clear()
    assert solve(-4, 3.5).fun == 3.5
    assert not compiles


@pytest.mark.parametrize("islands", [False, True])
def test_a_vectorized_objective_gets_whole_batches_and_gives_the_same_run(islands):
    algo, shapes = jaxga.Islands(ALGO, 2) if islands else ALGO, set()

    def batched(points, centre):
        shapes.add(points.shape)
        return bowl(points, centre)

    plain = jaxga.run(algo, bowl, KEY, max_evals=120)
    assert_same(jaxga.run(algo, batched, KEY, max_evals=120, args=(7,), vectorized=True), plain)
    assert shapes == {(algo.batch_size, 3)}


@pytest.mark.parametrize("space", [Bounded([-5] * 3, 5), Extended([-5] * 3, 5, extension=0.5)])
def test_aux_belongs_to_the_best_point_even_under_noise(space):
    def f(key, x):
        noise = jax.random.normal(key)
        return bowl(x) + noise, {"x": x, "noise": noise}

    algo = jaxga.MGG(space, population_size=12, children=6)
    result = jaxga.run_trials(algo, jaxga.Noisy(f), KEYS, max_evals=200, has_aux=True)
    np.testing.assert_array_equal(result.aux["x"], result.x)
    np.testing.assert_allclose(result.fun, bowl(result.x) + result.aux["noise"], rtol=1e-5)


def test_step_returns_aux_and_keeps_the_state_fit_for_scan():
    def step(state, _):
        return ALGO.step(KEY, state, lambda x: (bowl(x), 2 * x), vectorized=True, has_aux=True)

    _, info = jax.lax.scan(step, ALGO.init(KEY), length=3)
    np.testing.assert_array_equal(info.aux, 2 * info.x)


@pytest.mark.parametrize("kind", [Bounded, Extended])
def test_shared_noise_is_one_draw_a_batch(kind):
    algo = jaxga.Islands(jaxga.MGG(kind([0, 0], 1), population_size=12, children=6), 2)
    noise = jaxga.Noisy(lambda key, x: jax.random.uniform(key), shared=True)
    state, first = algo.step(KEY, algo.init(KEY), noise)
    _, second = algo.step(KEY, state, noise)
    assert max(np.ptp(first.fitness), np.ptp(second.fitness)) < 1e-6
    assert abs(first.fitness[0] - second.fitness[0]) > 1e-3


def test_several_starting_points_become_the_population():
    x0 = np.arange(36).reshape(12, 3) - 18
    result = jaxga.run(ALGO, bowl, KEY, max_evals=12, x0=x0)
    np.testing.assert_array_equal(result.state.population, x0)
    np.testing.assert_array_equal(result.state.fitness, bowl(x0))
    points, _ = ALGO.ask(KEY, ALGO.init(KEY, x0[:2]))
    np.testing.assert_array_equal(points[:2], x0[:2])
    np.testing.assert_array_equal(points[2:], ALGO.ask(KEY, ALGO.init(KEY))[0][2:])


def test_a_population_written_into_a_fresh_state_is_refused():
    state = ALGO.init(KEY)
    edited = state.replace(search=state.search.replace(population=GRID.sample(KEY, 12)))
    with pytest.raises(ValueError, match="as x0"):
        ALGO.ask(KEY, edited)
    with pytest.raises(ValueError, match="as x0"):
        jaxga.run(ALGO, bowl, KEY, max_evals=60, state=edited)


@pytest.mark.parametrize("many", [False, True])
def test_going_on_from_a_state_equals_the_unbroken_run(many):
    def solve(**settings):
        settings |= {"has_aux": True, "target": 3}
        if many:
            return jaxga.run_trials(ALGO, f, KEYS, keep_state=True, **settings)
        return jaxga.run(ALGO, f, KEY, **settings)

    def f(x):
        return bowl(x), x[0]

    whole = solve(max_evals=900, x0=[1, 2, 3])
    resumed = solve(max_evals=900, state=solve(max_evals=40, x0=[1, 2, 3]).state)
    assert_same(resumed.replace(history=None), whole.replace(history=None))
    assert (resumed.history.nfev[..., :6] == 36).all()
    np.testing.assert_array_equal(resumed.history.fun[..., 5:], whole.history.fun[..., 5:])
    assert_same(solve(max_evals=900, state=whole.state).state, whole.state)


def test_a_state_that_does_not_fit_is_refused():
    state = jaxga.run(ALGO, bowl, KEY, max_evals=120).state
    with pytest.raises(ValueError, match=r"population is float32\[12, 3\].* float32\[14, 3\]"):
        jaxga.run(
            jaxga.MGG(GRID, population_size=14, children=6), bowl, KEY, max_evals=240, state=state
        )
    with pytest.raises(ValueError, match="only one of them"):
        jaxga.run(ALGO, bowl, KEY, max_evals=240, state=state, x0=[0, 0, 0])
    with pytest.raises(ValueError, match="keep_state"):
        jaxga.run_trials(ALGO, bowl, KEYS, max_evals=240, state=state)
    with pytest.raises(ValueError, match="no aux"):
        jaxga.run(ALGO, lambda x: (bowl(x), x), KEY, max_evals=240, state=state, has_aux=True)


def test_a_second_tell_is_refused_and_under_jit_leaves_the_best_point_true():
    first, state = ALGO.ask(KEY, ALGO.init(KEY))
    with pytest.raises(ValueError, match="once after each ask"):
        ALGO.tell(KEY, ALGO.init(KEY), bowl(first))
    state = ALGO.tell(KEY, state, bowl(first))
    with pytest.raises(ValueError, match="once after each ask"):
        ALGO.tell(KEY, state, bowl(first))
    after = jax.jit(ALGO.tell)(KEY, state, np.zeros(6))
    assert after.best_fitness == bowl(after.best_x) == state.best_fitness


@pytest.mark.parametrize(
    ("f", "settings", "message"),
    [
        (lambda x: (bowl(x), x), {}, r"tuple with \[0\] of shape \(\), \[1\].*has_aux=True"),
        (lambda x: {"loss": bowl(x)}, {}, r"one number.*dict with \['loss'\]"),
        (bowl, {"has_aux": True}, r"pair \(value, aux\).*shape \(\)"),
        (lambda x: x.sum(), {"vectorized": True}, r"shape \(6,\).*shape \(\)"),
        (lambda x: (bowl(x), x.sum()), {"vectorized": True, "has_aux": True}, "6 points.*aux is"),
        (bowl, {"x0": np.zeros((2, 4))}, r"shape \(3,\).*shape \(2, 4\)"),
        (bowl, {"x0": {"a": 1}}, r"shape \(3,\).*dict with \['a'\]"),
        (bowl, {"x0": [[0, 0, 0], [0, 21, 0]]}, r"x0\[1\] = 21.0 in point 1"),
        (bowl, {"x0": np.zeros((61, 3))}, "61 points of x0 take 66 calls"),
    ],
)
def test_a_wrong_shape_names_both_sides(f, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxga.run(ALGO, f, KEY, max_evals=60, **settings)


def test_a_gradient_through_a_run_is_refused_and_the_advice_works():
    def solve(centre):
        return jaxga.run(ALGO, bowl, KEY, max_evals=6, args=(centre,), x0=[20, 20, 20])

    with pytest.raises(ValueError, match="stop_gradient"):
        jax.grad(lambda centre: solve(centre).fun)(25.0)
    assert jax.grad(lambda centre: bowl(jax.lax.stop_gradient(solve(centre).x), centre))(25.0) == 30


def test_states_and_algorithms_print_briefly():
    algo = jaxga.CHC(Bounded([0] * 4, 1))
    state = algo.init(KEY)
    assert "best_fitness=inf" in repr(state)
    assert "population=float32[400,4]" in repr(state.search)
    assert max(len(repr(each)) for each in (algo, state, state.search)) < 400
