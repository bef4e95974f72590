"""The search of `Portfolio` for wide batches. Tests share a few shapes, and so their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._engine.records import Score
from jaxga._kernels.platforms import only_forms
from jaxga._runtime.versions import enable_x64
from jaxga.algorithms.wide import Wide, width_for_accelerator
from jaxga.spaces import Bounded, Extended, Mirrored, Quotient, Torus

KEY, DIM, WIDTH = jax.random.key(0), 6, 96
CENTRE = np.array([1.5, -2, 0.5, 3, -1, 2])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]


def wide(lower=-5.0, upper=5.0, dim=DIM, width=WIDTH):
    return jaxga.Portfolio(Bounded(np.full(dim, lower), np.full(dim, upper)), batch_size=width)


def search(algo, f, steps, *, constraints=None, until=None, x0=None):
    """Returns the last state, and every batch. It ends early once `until(state)` holds."""
    state, batches = algo.init(KEY, x0), []
    while len(batches) < steps and not (until and until(state)):
        x, state = algo.ask(KEY, state)
        batches.append(x := np.asarray(x, float))
        told = {} if constraints is None else {"constraints": constraints(x)}
        state = algo.tell(KEY, state, f(x), **told)
    return state, np.array(batches)


def sphere(x):
    return np.sum((x - CENTRE) ** 2, axis=1)


def ellipsoid(x):
    return ((x - CENTRE) @ ROTATION) ** 2 @ np.logspace(0, 4, DIM)


def rastrigin(x):
    return sphere(x) + 10 * np.sum(1 - np.cos(2 * np.pi * (x - CENTRE)), axis=1)


def rosenbrock(x):
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)


def cone(x):
    return np.sqrt(ellipsoid(x)) / 100


@pytest.mark.parametrize(
    ("f", "steps"), [(sphere, 8), (ellipsoid, 20), (rastrigin, 70), (rosenbrock, 90), (cone, 50)]
)
def test_it_needs_few_steps(f, steps):
    state, _ = search(wide(), f, steps, until=lambda state: state.best_fitness < 1e-5)
    assert state.best_fitness < 1e-5


def test_nearly_every_row_is_a_new_point():
    _, batches = search(wide(), rastrigin, 30)
    assert len(np.unique(batches.reshape(-1, DIM), axis=0)) > 0.95 * 30 * WIDTH
    algo = wide()
    assert algo._needed(algo.init(KEY).search) is None


def test_the_units_of_x_and_f_do_not_matter():
    _, plain = search(wide(), rosenbrock, 25)
    _, scaled = search(wide(-5 / 1024, 5 / 1024), lambda x: 2.0**40 * rosenbrock(1024 * x), 25)
    np.testing.assert_array_equal(1024 * scaled, plain)


def test_an_optimum_on_several_walls_is_found():
    from scipy.optimize import lsq_linear

    matrix = np.logspace(0, 2, DIM)[:, None] * ROTATION.T
    exact = lsq_linear(matrix, matrix @ CENTRE, bounds=(-1.2, 1.2), method="bvls")
    assert 2 <= np.count_nonzero(exact.active_mask) < DIM
    state, batches = search(wide(-1.2, 1.2), ellipsoid, 50)
    assert abs(batches).max() <= 1.2
    assert state.best_fitness == pytest.approx(2 * exact.cost, rel=1e-5)


@pytest.mark.parametrize("outside", [np.nan, np.inf, 1e30])
def test_values_outside_a_ball_do_not_spread(outside):
    state, batches = search(wide(), lambda x: np.where(sphere(x) < 16, sphere(x), outside), 30)
    assert np.isfinite(batches).all()
    assert state.best_fitness < 1e-8


def test_it_settles_once_runs_agree_and_never_where_f_is_flat():
    algo = wide()
    state, batches = search(algo, ellipsoid, 200, until=algo.settled)
    assert len(batches) < 200
    assert state.best_fitness < 1e-6
    for value in (1.0, np.nan):
        state, batches = search(algo, lambda x, v=value: np.full(len(x), v), 80, until=algo.settled)
        assert len(batches) == 80
        assert np.isfinite(batches).all()


def test_under_noise_the_mean_is_a_good_point():
    noise = np.random.default_rng(0)
    state, _ = search(wide(), lambda x: sphere(x) + noise.normal(size=len(x)), 60)
    assert sphere(np.asarray(state.mean)[None]) < 0.3


def test_a_narrow_well_is_searched_from_x0():
    def well(x):
        return np.minimum(100 * sphere(x), 1 + np.sum(x**2, axis=1) / 100)

    algo, x0 = wide(), CENTRE + 0.02
    state = algo.init(KEY, x0).replace(x0=None)  # That keeps the program of the other tests.
    for step in range(25):
        x, state = algo.ask(KEY, state)
        if step == 0:
            x = x.at[0].set(x0)
            state = state.replace(asked=x)
        state = algo.tell(KEY, state, well(np.asarray(x, float)))
    assert state.best_fitness < 1e-6


def ball_and_plane(x):
    return np.stack([np.sum(x**2, axis=1) - 6, 0.5 - x[:, 0]], axis=1)


def slab(x):
    return np.stack([x.sum(axis=1) - 1e-4, -x.sum(axis=1) - 1e-4], axis=1)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize(
    ("f", "constraints", "least"),
    [
        (lambda x: x.sum(axis=1), ball_and_plane, 0.5 - np.sqrt(5 * 5.75)),
        (sphere, slab, (CENTRE.sum() - 1e-4) ** 2 / DIM),
    ],
)
def test_it_follows_constraints_even_if_f_has_no_value_beyond_them(f, constraints, least, hidden):
    def told(x):
        return np.where(hidden & (constraints(x) > 0).any(axis=1), np.nan, f(x))

    state, _ = search(wide(), told, 60, constraints=constraints)
    assert state.best_fitness == pytest.approx(least, rel=1e-4)


def test_many_variables_descend_on_differences_that_span_several_steps():
    dim = 120
    centre, scales = np.linspace(-4, 4, dim), np.logspace(0, 1, dim)

    def coupled(x):
        return (x - centre) ** 2 @ scales + np.sum(np.diff(x - centre) ** 2, axis=1)

    state, _ = search(wide(dim=dim), coupled, 60)
    assert state.best_fitness < 1e-3


def test_memory_is_linear_in_thousands_of_variables():
    def size(dim):
        state = jax.eval_shape(wide(dim=dim, width=256).init, KEY)
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert size(8000) <= 4 * size(2000) < 4 * 3 * 256 * 2000


def test_points_may_come_back_late_in_any_order_and_among_padding():
    algo, random = Wide(wide().space, batch_size=16), np.random.default_rng(0)

    @jax.jit
    def learn(key, search, genes, values, known):
        score = Score(values, known=known)
        return algo._learn(key, search, genes, algo._ranking.fitness(score), score)

    propose, search, pending = jax.jit(algo.propose), algo.start(KEY), []
    for step, key in enumerate(jax.random.split(KEY, 200)):
        genes, search = propose(key, search)
        pending.append(np.asarray(genes))
        if step == 2:
            assert len(np.unique(np.concatenate(pending), axis=0)) == 3 * 16
        if step >= 2:
            genes = pending.pop(random.integers(3))[random.permutation(16) if step % 4 else ...]
            known = random.random(16) < 0.8
            search = learn(key, search, genes, np.where(known, sphere(genes), -1), known)
    assert 0 <= search.best < 1e-4


def mixed(x):
    value = (x[0] - 4.5) ** 2 + (x[2] + 3) ** 2 + (1 - jnp.cos(x[3] - 6.2))
    return jnp.where(x[0] < -4, jnp.nan, value)


def mixed_space(kind):
    """A continuous variable, a pinned one, an integer and an angle."""
    marks = {"integrality": [False, False, True, False], "periodic": [False, False, False, True]}
    return kind([-5.11, 2, -3, 0], [5.11, 2, 3, 2 * np.pi], **marks)


@pytest.mark.parametrize("kind", [Bounded, Mirrored, Torus, Quotient, Extended])
@pytest.mark.slow_unless("Torus")
def test_every_space_is_searched_under_vmap(kind):
    algo = jaxga.Portfolio(mixed_space(kind), batch_size=64)
    result = jaxga.run_trials(algo, mixed, jax.random.split(KEY, 4), max_evals=6000, target=1e-5)
    assert result.success.all()
    assert (result.x[:, 1:3] == np.array([[2, -3]])).all()


@pytest.mark.parametrize("dim", [4, 30, 150])
def test_an_accelerator_meets_no_conditional_and_no_loop_of_unknown_length(dim):
    with enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        space = Bounded(-1, 1, like={"w": jnp.zeros(dim, np.float32)}, step={"w": 0.1})
        algo = jaxga.Portfolio(space, batch_size=64)
        state = jax.eval_shape(algo.init, KEY)

        def step(state):
            x, state = algo.ask(KEY, state)
            return algo.tell(KEY, state, x["w"].sum(axis=1), constraints=x["w"][:, :2])

        with only_forms("accelerator"):
            program = jax.make_jaxpr(step)(state)
    assert program.in_avals == program.out_avals
    assert "while[" not in str(program)
    # The only conditionals choose a kernel for the platform, when the program is lowered.
    assert str(program).count("cond[") == str(program).count("platform_index[")


def test_the_default_batch_and_one_a_little_wider_take_turns():
    space = wide().space
    usual = jaxga.Portfolio(space).batch_size
    assert usual == jaxga.ES(space).batch_size
    assert jaxga.Portfolio(space, batch_size=usual + 4).trials_diverge
    assert not jaxga.Portfolio(space, batch_size=2 * usual).trials_diverge


def test_an_accelerator_gets_a_width_that_leaves_enough_steps():
    assert width_for_accelerator(20, None) == 4096
    assert width_for_accelerator(20, 250_000) == 1024
    assert width_for_accelerator(20, 1000) == jaxga.Portfolio(wide(dim=20).space).batch_size
    assert width_for_accelerator(100_000, None) == 256


def test_minimize_descends_on_the_exact_gradient_of_a_pytree_from_x0():
    scales = np.logspace(0, 1.5, 300, dtype=np.float32)

    def loss(x):
        return jnp.sum(scales * (x["w"] - 1) ** 2) + jnp.sum(jnp.diff(x["w"]) ** 2)

    bounds = {"w": np.full(300, -5.0)}, {"w": np.full(300, 5.0)}
    x0 = {"w": np.linspace(-2, 2, 300)}
    # Differences would take six of these 60 steps for each gradient.
    result = jaxga.minimize(loss, bounds, x0=x0, batch_size=80, max_evals=80 * 60, seed=0)
    assert result.fun < 1e-5


@pytest.mark.slow
def test_minimize_calls_f_at_nearly_every_row_on_the_host():
    calls = []

    def f(x):
        calls.append(x)
        return float(rosenbrock(x[None])[0])

    box = [(-5, 5)] * DIM
    result = jaxga.minimize(f, box, batch_size=64, max_evals=64 * 30, seed=0, jit=False)
    assert len(calls) == result.nfev >= 0.95 * 64 * result.nit


def test_the_sequential_search_has_a_mean_that_sees_through_noise():
    noise, algo = np.random.default_rng(0), jaxga.Portfolio(wide().space)
    state, errors = algo.init(KEY), []
    for _ in range(600):
        x, state = algo.ask(KEY, state)
        state = algo.tell(KEY, state, sphere(np.asarray(x)) + 3 * noise.normal(size=len(x)))
        errors.append(sphere(np.stack([state.mean, state.best_x])))
    of_mean, of_best = np.mean(errors[300:], axis=0)
    assert of_mean < of_best
