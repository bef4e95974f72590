"""ES: what each form learns, its walls, its start and its restarts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.algorithms.es import walls
from jaxga.algorithms.es.rates import Rates, independent_draws, learning_rates, rank_weights
from jaxga.spaces import Bounded, Quotient

KEY = jax.random.key(0)
DIM = 6
BOX = Bounded([-5] * DIM, [5] * DIM)
SCALES = np.geomspace(1, 100, DIM, dtype=np.float32)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0].astype(np.float32)


def quadratic(x, matrix, centre):
    return jnp.sum((matrix @ (x - centre)) ** 2)


def solve(algo, matrix, centre=1.0, *, max_evals=6000, target=1e-6, **options):
    args = (np.asarray(matrix, np.float32), np.full(DIM, centre, np.float32))
    return jaxga.run(algo, quadratic, KEY, args=args, max_evals=max_evals, target=target, **options)


def test_the_full_form_learns_the_inverse_hessian():
    matrix = SCALES[:, None] * ROTATION
    result = solve(jaxga.ES(BOX), matrix)
    assert result.success
    assert np.linalg.cond(matrix @ result.state.search.gaussian.factor) < 4  # It began at 100.


def test_the_diagonal_form_learns_each_scale():
    result = solve(jaxga.ES(BOX, covariance="diagonal"), np.diag(SCALES))
    assert result.success
    scaled = abs(result.state.search.gaussian.factor * SCALES)
    assert scaled.max() / scaled.min() < 4


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_an_optimum_in_a_corner_is_reached(covariance):
    # The gradient there is not zero: the bowl's centre is outside the box.
    result = solve(jaxga.ES(BOX, covariance=covariance), np.eye(DIM), 6, target=DIM + 1e-4)
    assert result.success


@pytest.mark.parametrize(("covariance", "size"), [("full", 2), ("diagonal", 3), ("diagonal", 301)])
def test_any_batch_size_converges(covariance, size):
    algo = jaxga.ES(BOX, batch_size=size, covariance=covariance)
    assert solve(algo, np.eye(DIM), max_evals=30_000).success


def test_it_restarts_with_larger_generations_and_keeps_the_best_mean():
    state = solve(jaxga.ES(BOX), np.eye(DIM), max_evals=6000, target=-1).state
    assert state.search.doublings >= 1
    assert abs(state.search.gaussian.mean - 1).max() > 1e-4  # The latest run is still on its way.
    np.testing.assert_allclose(state.mean, 1, atol=1e-5)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.slow
def test_it_stays_finite_where_f_tells_nothing(covariance):
    algo = jaxga.ES(Bounded([-5, 2, -5], [5, 2, 5]), covariance=covariance)

    def f(key, x, which):
        return jnp.stack([0.0, jnp.nan, jax.random.normal(key), x[0] ** 2])[which]

    for which in range(4):
        state = jaxga.run(algo, jaxga.Noisy(f), KEY, args=(which,), max_evals=50_000).state
        assert all(np.isfinite(leaf).all() for leaf in state.search.gaussian)
        assert state.mean[1] == 2
        assert (abs(state.mean) <= 5).all()


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_the_mean_goes_on_improving_under_noise(covariance):
    algo = jaxga.ES(BOX, covariance=covariance)
    f = jaxga.Noisy(lambda key, x: jnp.sum((x - 1) ** 2) + jax.random.normal(key))
    keys = jax.random.split(KEY, 5)
    means = np.array([jaxga.run(algo, f, key, max_evals=100_000).state.mean for key in keys])
    # With steps that shrink unchecked, this stays near 0.15 whatever the budget.
    assert np.median(np.sum((means - 1) ** 2, axis=1)) < 0.03


def test_a_run_that_improves_is_not_taken_for_stalled():
    search = solve(jaxga.ES(BOX), SCALES[:, None] * ROTATION).state.search
    assert (search.doublings, search.pace) == (0, 1)


def test_the_mean_crosses_a_seam():
    algo = jaxga.ES(Quotient([0, 0], [10, 10]), sigma=0.1)

    def f(x):  # Downhill from 9.5 leads through 10, which is 0, to 1.
        return jnp.sum(jnp.sin(jnp.pi * (x - 1) / 10) ** 2)

    result = jaxga.run(algo, f, KEY, max_evals=600, x0=[9.5, 9.5])
    assert result.state.search.doublings == 0
    np.testing.assert_allclose(result.state.mean, 1, atol=0.01)


def test_the_fold_is_the_identity_inside_and_has_an_inverse():
    space = Bounded([0], [1])
    genes = jnp.array([0, 1e-4, 0.004, 0.006, 0.5, 0.999, 1])[:, None]
    np.testing.assert_allclose(walls.fold(space, walls.unfold(space, genes)), genes, atol=1e-7)
    folded = walls.fold(space, jnp.array([[0.3], [-0.31], [1.31], [2.32]]))
    np.testing.assert_allclose(folded[:, 0], [0.3, 0.3, 0.7, 0.3], atol=1e-6)


@pytest.mark.parametrize(("size", "diagonal"), [(12, False), (12, True), (9, True), (3, True)])
def test_random_ranks_leave_the_path_standard_normal(size, diagonal):
    rates, draws = Rates(*learning_rates(20, size, diagonal)[0]), independent_draws(size, diagonal)
    weights = np.tile(rank_weights(size)[:size, 0], (20_000, 1))
    weights = np.random.default_rng(0).permuted(weights, axis=1)
    weights[:, : size - draws] -= weights[:, draws:]
    variance = rates.gain**2 * np.mean(np.sum(weights[:, :draws] ** 2, axis=1))
    assert variance / (1 - (1 - rates.forget) ** 2) == pytest.approx(1, abs=0.02)


def test_x0_is_the_mean_and_sigma_is_in_its_units():
    algo = jaxga.ES(Bounded([-100, 0, 0], [100, 2, 2]), batch_size=2000, sigma=0.05)
    state = algo.init(KEY, x0=[30, 1, 0.001])
    np.testing.assert_allclose(state.mean, [30, 1, 0.001], rtol=1e-4)
    x = np.asarray(algo.ask(KEY, state)[0])[:, :2]
    np.testing.assert_allclose(x.mean(axis=0), [30, 1], atol=0.01)
    np.testing.assert_allclose(x.std(axis=0), 0.05, rtol=0.06)


@pytest.mark.parametrize("kind", [jaxga.ES, jaxga.OpenES])
def test_the_best_of_several_rows_becomes_the_mean(kind):
    algo = kind(BOX, batch_size=4)
    rows = np.random.default_rng(1).uniform(-4, 4, (9, DIM)).astype(np.float32)
    for best in (0, 5, 8):
        state = algo.init(KEY, x0=rows)
        for _ in range(3):
            x, state = algo.ask(KEY, state)
            state = algo.tell(KEY, state, abs(np.asarray(x) - rows[best]).sum(axis=1))
        np.testing.assert_allclose(state.mean, rows[best], atol=1e-6)


@pytest.mark.parametrize(("kind", "unit"), [(jaxga.ES, 0.25), (jaxga.OpenES, 0.06)])
def test_default_steps_from_a_large_x0_ignore_how_wide_the_box_is(kind, unit):
    algo = kind(Bounded([-2] * 500 + [-1000] * 500, [2] * 500 + [1000] * 500))
    x, _ = algo.ask(KEY, algo.init(KEY, x0=np.zeros(1000)))
    for half in np.split(np.asarray(x), 2, axis=1):
        assert half.std() == pytest.approx(unit / 10, rel=0.05)


@pytest.mark.parametrize("kind", [jaxga.ES, jaxga.OpenES])
def test_memory_is_linear_with_many_variables(kind):
    algo = kind(Bounded(-1, 1, like=np.zeros(100_000)), batch_size=16)
    state = jax.eval_shape(lambda: jaxga.run(algo, jnp.sum, KEY, max_evals=16).state)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 40 * 100_000


def test_islands_take_it_only_without_migrants():
    with pytest.raises(TypeError, match="migrants=0"):
        jaxga.Islands(jaxga.ES(BOX), 2)
    algo = jaxga.Islands([jaxga.ES(BOX, sigma=sigma) for sigma in (0.01, 2)], migrants=0)
    x, _ = algo.ask(KEY, algo.init(KEY, x0=np.ones(DIM)))
    near, far = abs(np.asarray(x) - 1).reshape(2, -1).max(axis=1)
    assert near < 0.05 < 1 < far


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"batch_size": 1}, "at least 2"),
        ({"sigma": 0}, "positive"),
        ({"covariance": "diag"}, "'diagonal'"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxga.ES(BOX, **settings)
