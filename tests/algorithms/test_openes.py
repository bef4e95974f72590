"""OpenES: its gradient, its optimisers and its schedules."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import jaxga
from jaxga.spaces import Bounded, Quotient

KEY = jax.random.key(0)
BOX = Bounded([-5] * 3, [5] * 3)
SGD = jaxga.OpenES(BOX, batch_size=8, sigma=0.1, optimizer=optax.sgd(0.01))


@pytest.mark.parametrize(
    "values", [[3, 1, 4, 15, 9, 2, 6, 5], [1, 1, 0, np.nan, 2, 2, np.inf, 1], [7] * 8]
)
def test_a_step_follows_the_rank_weighted_gradient(values):
    state = SGD.init(KEY, x0=[1, 2, 3])
    state = SGD.tell(KEY, SGD.ask(KEY, state)[1], np.zeros(8))  # The first batch holds x0 itself.
    x, asked = SGD.ask(KEY, state)
    z = (np.asarray(x, float) - [1, 2, 3]) / 0.1
    np.testing.assert_allclose(z[:4], -z[4:], atol=1e-5)
    weights = (scipy.stats.rankdata(np.nan_to_num(values, nan=np.inf, posinf=np.inf)) - 1) / 7 - 0.5
    expected = [1, 2, 3] - 0.01 * weights @ z / (8 * 0.1)
    np.testing.assert_allclose(SGD.tell(KEY, asked, np.array(values)).mean, expected, atol=1e-6)


def test_sigma_follows_its_schedule_down_to_zero():
    algo = jaxga.OpenES(BOX, batch_size=1000, sigma=optax.linear_schedule(0.2, 0, 2))
    state, spreads = algo.init(KEY, x0=[0, 0, 0]), []
    for _ in range(3):
        state, info = algo.step(KEY, state, jnp.sum)
        spreads.append(np.asarray(info.x, float).std(axis=0).mean())
    np.testing.assert_allclose(spreads, [0.2, 0.1, 0], atol=0.01)
    assert (np.asarray(state.mean) < 0).all()
    assert (np.asarray(state.mean) > -2).all()


def test_the_optimizer_sees_the_pytree_in_full_precision():
    params = {"free": jnp.ones((2, 2), jnp.bfloat16), "frozen": jnp.ones(2), "unused": None}
    labels = {"free": "adam", "frozen": "none", "unused": None}
    # bfloat16 would round each move of 0.001 away.
    optimizer = optax.multi_transform({"adam": optax.adam(1e-3), "none": optax.scale(0)}, labels)
    algo = jaxga.OpenES(Bounded(-2, 2, like=params), sigma=0.1, optimizer=optimizer)

    def f(x):
        return x["free"].astype(np.float32).sum() + x["frozen"].sum()

    mean = jaxga.run(algo, f, KEY, max_evals=6400, x0=params).state.mean
    assert mean["free"].dtype == jnp.bfloat16
    np.testing.assert_allclose(mean["free"].astype(np.float32), 0.9, atol=0.02)
    assert mean["frozen"].tolist() == [1, 1]


def test_a_learning_rate_can_be_swept():
    def distance(rate):
        algo = jaxga.OpenES(BOX, sigma=0.1, optimizer=optax.adam(rate))
        return -jaxga.run(algo, jnp.sum, KEY, max_evals=640, x0=[0, 0, 0]).state.mean.mean()

    np.testing.assert_allclose(jax.vmap(distance)(jnp.array([0.01, 0.1])), [0.1, 1], rtol=0.1)


def test_the_mean_leaves_a_wall_and_stops_at_one_whatever_the_repair_rule():
    algo = jaxga.OpenES(Bounded([0, 0], [1, 1], repair="reflect"))
    result = jaxga.run(algo, lambda x: (x[0] - 0.5) ** 2 - x[1], KEY, max_evals=12_800, x0=[0, 0])
    np.testing.assert_allclose(result.state.mean, [0.5, 1], atol=0.01)


def test_the_mean_crosses_a_seam():
    algo = jaxga.OpenES(Quotient([0], [10]), sigma=0.1, optimizer=optax.adam(0.05))

    def f(x):
        return jnp.sin(jnp.pi * (x[0] - 1) / 10) ** 2

    assert abs(jaxga.run(algo, f, KEY, max_evals=6400, x0=[9.5]).state.mean[0] - 1) < 0.05


def test_the_defaults_do_not_depend_on_the_units_of_x():
    def error(unit):
        algo = jaxga.OpenES(Bounded([-5 * unit] * 3, [5 * unit] * 3))
        result = jaxga.run(
            algo, lambda x, unit: jnp.sum((x / unit - 4) ** 2), KEY, args=(unit,), max_evals=12_800
        )
        return abs(result.state.mean / unit - 4).max()

    assert max(map(error, (1e-12, 1.0, 1e12))) < 0.01


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="even"):
        jaxga.OpenES(BOX, batch_size=7)
    with pytest.raises(ValueError, match="positive"):
        jaxga.OpenES(BOX, sigma=-1)
    with pytest.raises(TypeError, match=r"optax\.adam\(0\.01\)"):
        jaxga.OpenES(BOX, optimizer=optax.adam)
    with pytest.raises(ValueError, match="one number"):
        jaxga.run(jaxga.OpenES(BOX, sigma=lambda _: jnp.ones(2)), jnp.sum, KEY, max_evals=64)


def bowl(x):
    return ((x - 1) ** 2).sum()


def on_plateau(patience):
    return optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(patience=patience))


OPTIMIZERS = {
    "noisy_sgd": optax.noisy_sgd(0.1, eta=1e-3, key=0),
    "bfloat16": optax.adam(0.1, mu_dtype=jnp.bfloat16),
    "MultiSteps": optax.MultiSteps(optax.adam(0.2), 2),
    "sam": optax.contrib.sam(
        optax.adam(0.2), optax.chain(optax.contrib.normalize(), optax.sgd(0.01))
    ),
    "plateau": on_plateau(30),
    "injected": optax.inject_hyperparams(optax.adam)(optax.linear_schedule(0.2, 0, 100)),
}


@pytest.mark.slow_unless("noisy_sgd-False", "bfloat16-False")
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_descends_and_its_checkpoint_resumes(tmp_path, name, jit):
    method = partial(jaxga.OpenES, batch_size=16, sigma=0.1, optimizer=OPTIMIZERS[name])
    search = partial(
        jaxga.minimize, bowl, [(-5, 5)] * 3, method=method, x0=[3, 3, 3], seed=0, jit=jit
    )
    search(max_evals=160, checkpoint=tmp_path / "run")
    resumed, unbroken = search(max_evals=1600, checkpoint=tmp_path / "run"), search(max_evals=1600)
    assert resumed.x.tolist() == unbroken.x.tolist()
    assert resumed.fun < 0.02


@pytest.mark.slow_unless("MultiSteps", "sam")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_descends_in_float32_and_its_state_is_restored(name):
    algo = jaxga.OpenES(BOX, batch_size=16, sigma=0.1, optimizer=OPTIMIZERS[name])
    run = partial(jaxga.run, algo, bowl, KEY)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        state = run(max_evals=1600, x0=[3, 3, 3]).state
    assert bowl(state.mean) < 0.05
    restored = jaxga.restore(algo, pickle.loads(pickle.dumps(state)))
    assert jax.tree.all(jax.tree.map(np.array_equal, restored, state))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.lookahead(optax.adam(0.1), 5, 0.5),
        optax.contrib.sam(optax.adam(0.1), optax.sgd(0.01), opaque_mode=True),
    ],
)
def test_an_optimizer_that_needs_more_is_refused_with_advice_that_works(optimizer):
    def never(x):
        raise AssertionError

    with pytest.raises(TypeError, match=r"use one such as optax\.adam\(0\.01\)"):
        jaxga.minimize(never, [(-5, 5)], method=partial(jaxga.OpenES, optimizer=optimizer))


def test_the_advised_optimizer_descends():
    algo = jaxga.OpenES(BOX, optimizer=optax.adam(0.01))
    assert bowl(jaxga.run(algo, bowl, KEY, max_evals=100_000).state.mean) < 1e-3


def test_a_plateau_is_judged_by_the_finite_values():
    algo = jaxga.OpenES(BOX, batch_size=4, sigma=0.1, optimizer=on_plateau(5))
    state = algo.init(KEY)
    for values in [[np.nan, 1, 2, 6]] + [[np.nan, np.inf] * 2] * 8:
        state = algo.tell(KEY, algo.ask(KEY, state)[1], np.array(values))
        plateau = state.search.optimizer[1]
        assert (plateau.best_value, plateau.scale) == (pytest.approx(3), 1)


def test_a_step_that_gives_nan_is_not_taken():
    algo = jaxga.OpenES(BOX, batch_size=4, optimizer=optax.scale(np.nan))
    state = algo.tell(KEY, algo.ask(KEY, algo.init(KEY, x0=[1, 2, 3]))[1], np.arange(4))
    assert state.mean.tolist() == [1, 2, 3]


def test_an_optimizer_starts_from_the_best_row_of_x0():
    algo = jaxga.OpenES(BOX, batch_size=4, optimizer=optax.contrib.schedule_free_sgd(0.01))
    state = algo.init(KEY, x0=[[-4, -4, -4], [1, 1, 1]])
    for _ in range(2):
        x, state = algo.ask(KEY, state)
        state = algo.tell(KEY, state, ((np.asarray(x) - 1) ** 2).sum(axis=1))
    np.testing.assert_allclose(state.mean, 1, atol=0.1)
