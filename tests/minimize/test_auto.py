"""What the default method does on the problems that people bring, and its quick programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxga
from jaxga._engine.trials import trial_shapes
from jaxga._runtime.versions import enable_x64
from jaxga._search.hosted import exchange
from jaxga._search.hosted.packing import Packing

BOX = [(-5, 5)] * 2


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def rastrigin(x):
    return np.sum(x**2 + 10 * np.sin(np.pi * x) ** 2)


def points_asked(f, bounds=BOX, **settings):
    points = []

    def recorded(x):
        points.append(x.copy())
        return f(x)

    result = jaxga.minimize(recorded, bounds, seed=0, jit=False, **settings)
    assert result.nfev == len(points)
    return np.array(points), result


def test_a_good_x0_on_a_plateau_is_improved():
    centre = np.linspace(-60, 70, 6)

    def hole(x):
        return min(0, np.sum((x - centre) ** 2) / 25 - 1)

    result = jaxga.minimize(hole, [(-100, 100)] * 6, x0=centre + 1.5, seed=0, max_evals=100)
    assert result.fun < -1 + 1e-9


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_weights_that_sum_to_one_slide_to_the_optimum(jit):
    rng = np.random.default_rng(0)
    factors, best = rng.normal(size=(20, 20)), np.append(rng.dirichlet(np.ones(14)), np.zeros(6))
    # The slope at `best` is 1 along its positive weights and 2 along the others: a minimum.
    hessian, slope = factors @ factors.T, np.where(best > 0, 1.0, 2.0)

    def risk(w):
        return (w - best) @ hessian @ (w - best) + slope @ w - 1

    total = LinearConstraint(np.ones(20), 1, 1)
    result = jaxga.minimize(
        risk, [(0, 1)] * 20, constraints=total, seed=0, max_evals=40_000, target=1e-5, jit=jit
    )
    assert result.success
    assert result.maxcv <= 1e-6


def test_a_network_of_4801_weights_is_trained_in_linear_memory(monkeypatch):
    shapes = {"w1": (8, 64), "b1": (64,), "w2": (64, 64), "b2": (64,), "w3": (64,), "b3": ()}
    rng = np.random.default_rng(0)
    start = {name: rng.normal(size=shape) / 8 for name, shape in shapes.items()}
    inputs = rng.normal(size=(32, 8)).astype(np.float32)
    wanted, jobs = np.sin(inputs[:, 0]) + inputs[:, 1] * inputs[:, 2], []

    def loss(p):
        hidden = jnp.tanh(jnp.tanh(inputs @ p["w1"] + p["b1"]) @ p["w2"] + p["b2"])
        return jnp.mean((hidden @ p["w3"] + p["b3"] - wanted) ** 2)

    def noted(job, resumed):
        jobs.append(trial_shapes(job, resumed))
        return jobs[-1]

    monkeypatch.setattr("jaxga._engine.trials.trial_shapes", noted)
    bounds = tuple({name: np.full(shape, end) for name, shape in shapes.items()} for end in (-3, 3))
    result = jaxga.minimize(loss, bounds, x0=start, seed=0, max_evals=3000)
    assert result.fun < loss(start) / 100
    assert sum(leaf.size for leaf in jax.tree.leaves(jobs[-1])) < 500 * 4801


@pytest.mark.slow
def test_a_sines_frequency_is_found_on_a_few_thousand_calls():
    times = np.linspace(0, 10, 200)

    def misfit(x):
        return np.mean((np.sin(x[0] * times + x[1]) - np.sin(31.7 * times + 1)) ** 2)

    bounds = [(0, 50), (-np.pi, np.pi)]
    ends = [jaxga.minimize(misfit, bounds, seed=seed, max_evals=2000).fun for seed in range(10)]
    assert np.sum(np.array(ends) < 1e-8) >= 9


def test_descents_that_all_agree_settle_a_search_soon():
    _, result = points_asked(rosenbrock)
    assert result.status == jaxga.Status.STOPPED
    assert result.fun < 1e-15
    assert result.nfev < 4000


@pytest.mark.parametrize(
    "f",
    [
        lambda x: rastrigin(1e4 * (x - 1)),  # Its minima are too close to tell apart by place.
        lambda x: min(np.sum((x + 2) ** 2) + 1, 3 * np.sum((x - 3) ** 2)),
        lambda x: min(1, 4 * np.sum((x - 3) ** 2)),
    ],
    ids=["ripples", "two bowls", "plateau"],
)
@pytest.mark.slow
def test_descents_do_not_settle_on_a_worse_basin(f):
    assert all(jaxga.minimize(f, BOX, seed=seed).fun < 1e-8 for seed in range(3))


@pytest.mark.parametrize("f", [rosenbrock, rastrigin])
@pytest.mark.slow
def test_a_longer_run_begins_as_a_shorter_one_does_though_that_compiles_less(f):
    short, _ = points_asked(f)
    longer, _ = points_asked(f, max_evals=len(short) + 500)
    short = short[:-1]  # The last call checks the result.
    np.testing.assert_array_equal(longer[: len(short)], short)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "dtype"), [(2, np.float64), (12, np.float32), (50, np.float64)])
def test_a_step_in_one_kernel_is_the_plain_step(monkeypatch, dim, dtype):
    settings = {"bounds": [(-5, 5)] * dim, "max_evals": 300 * dim, "dtype": dtype}
    fused, _ = points_asked(rastrigin, **settings)
    monkeypatch.setattr(exchange, "_LARGEST_BATCH_IN_ONE_KERNEL", 0)
    plain, _ = points_asked(rastrigin, **settings)
    # Optimised code may round otherwise, and a descent magnifies that.
    same = len(plain) if dim == 2 else 2 * dim
    np.testing.assert_allclose(fused[:same], plain[:same], atol=1e-3 * (dim > 2))


def test_packing_keeps_every_bit():
    tree = [
        np.array([[np.nan, -0.0], [5e-324, np.inf]]),
        np.float32([1e-45, -2]),
        np.complex128([1 + 2j]),
        np.uint32([2**32 - 1]),
        np.array(-(2**62)),
        np.array([True, False]),
    ]
    packing = Packing.of(tree)
    with enable_x64():
        packed = jax.jit(lambda v: packing.pack(packing.unpack(v), jnp))(packing.pack(tree, np))
    for before, after in zip(tree, packing.unpack(np.asarray(packed)), strict=True):
        assert (before.dtype, before.shape) == (after.dtype, after.shape)
        assert before.tobytes() == after.tobytes()
