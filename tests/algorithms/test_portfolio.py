import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga._kernels.packing import pack, unpack
from jaxga._runtime.versions import enable_x64
from jaxga.algorithms.portfolio.control import Control
from jaxga.algorithms.portfolio.progress import Agreement, Lows, Outcome, Run
from jaxga.algorithms.portfolio.schedule import ADAPTIVE, BLOCKS, DESCENT
from jaxga.spaces import Bounded

DIM = 8
RNG = np.random.default_rng(0)
STRETCH = np.logspace(0, 3, DIM)[:, None] * np.linalg.qr(RNG.normal(size=(DIM, DIM)))[0]
INSIDE = RNG.uniform(-4, 4, DIM)
CORNER = np.array([5.0, -5] * 4)
# Each is a function of the offset from its optimum. They share one compiled search.
FUNCTIONS = {
    "ellipsoid": lambda z: jnp.sum((STRETCH @ z) ** 2),
    "slope": lambda z: jnp.sum(jnp.abs(z)),
    "rastrigin": problems.rastrigin,
    "valley": lambda z: (z[0] - z[1]) ** 2,
    "walled": lambda z: jnp.where(z[0] < 0, 1e301 * (1 - z[0]), z[0] + z @ z),
    "nan": lambda z: jnp.nan * z[0],
    "rugged": lambda z: jnp.sin(1e15 * z).sum() ** 2 + jnp.sin(1e14 * z.sum()),
}


def search(key, index, optimum, x_unit, f_unit, max_evals, settle):
    def f(x):
        return f_unit * jax.lax.switch(index, list(FUNCTIONS.values()), x / x_unit - optimum)

    algo = jaxga.Portfolio(Bounded(-5 * x_unit, 5 * x_unit))
    return jaxga.run(algo, f, key, max_evals=max_evals, stop=lambda s: settle & algo.settled(s))


compiled = jax.jit(search)


def solve(name, optimum=INSIDE, *, max_evals, seed=0, x_unit=1.0, f_unit=1.0, settle=False):
    key, index = np.array([0, seed], np.uint32), list(FUNCTIONS).index(name)
    with enable_x64():
        result = compiled(key, index, optimum, x_unit * np.ones(DIM), f_unit, max_evals, settle)
        return jax.device_get(result)


def schedule_of(result):
    with enable_x64():
        return result.state.search.control.schedule


@pytest.mark.parametrize("optimum", [INSIDE, 0.97 * CORNER, CORNER], ids=["in", "edge", "corner"])
@pytest.mark.parametrize(
    ("name", "budget"), [("ellipsoid", 12_000), ("slope", 10_000), ("rastrigin", 40_000)]
)
@pytest.mark.slow_unless("*-edge")
def test_it_solves_unlike_problems_wherever_the_optimum_is(name, budget, optimum):
    errors = [solve(name, optimum, max_evals=budget, seed=seed).fun for seed in range(10)]
    assert np.sum(np.array(errors) < 1e-8) >= 9


def test_it_converges_onto_a_wall_of_huge_values():
    assert all(solve("walled", max_evals=20_000, seed=seed).fun < 1e-8 for seed in range(5))


def test_the_whole_run_is_the_same_in_other_units():
    # Powers of two scale without rounding, so every decision must come out the same.
    x_unit, f_unit = 2.0 ** np.array([-60, 0, 3, 40, -7, 90, 1, -1]), 2.0**-200
    plain = solve("rastrigin", max_evals=200_000)
    scaled = solve("rastrigin", max_evals=200_000, x_unit=x_unit, f_unit=f_unit)
    assert (schedule_of(plain).runs > 0).all()
    np.testing.assert_array_equal(schedule_of(scaled).spent, schedule_of(plain).spent)
    np.testing.assert_array_equal(scaled.history.fun, plain.history.fun * f_unit)
    np.testing.assert_array_equal(scaled.state.population, plain.state.population * x_unit)


@pytest.mark.parametrize("name", ["ellipsoid", "valley", "rastrigin"])
def test_it_settles_on_the_optimum_and_not_before(name):
    for seed in range(5):
        result = solve(name, max_evals=1_000_000, seed=seed, settle=True)
        assert result.status == jaxga.Status.STOPPED
        assert result.fun < 1e-12


def test_descents_that_stall_at_one_kink_do_not_settle_it():
    for seed in range(10):
        assert solve("slope", 0.97 * CORNER, max_evals=200_000, seed=seed, settle=True).fun < 1e-8


@pytest.mark.parametrize("name", ["nan", "rugged"])
def test_without_agreement_it_keeps_trying_every_kind_and_stays_finite(name):
    result = solve(name, max_evals=200_000, settle=True)
    state, schedule = result.state.search, schedule_of(result)
    assert result.status == jaxga.Status.BUDGET
    shares = schedule.spent / schedule.spent.sum()
    assert (shares[:DESCENT] > 0.05).all()
    assert 0 < shares[DESCENT] < 0.1  # It has no slope to follow.
    genes = (
        state.gaussian,
        state.population,
        state.adaptive.population,
        state.adaptive.memory,
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(genes))


def test_an_easy_problem_settles_within_the_default_budget():
    # One descent that stalls just short of a wall spoils the agreement, so this takes many seeds.
    for seed in range(20):
        result = solve("ellipsoid", max_evals=10_000 * DIM, seed=seed, settle=True)
        assert result.status == jaxga.Status.STOPPED


def test_differential_evolution_gets_most_steps_while_it_wins():
    # By 9,000 calls the descents and the first ES run have ended in poor basins.
    early, late = (schedule_of(solve("rastrigin", max_evals=n)).spent for n in (9000, 14_000))
    spent = late - early
    assert spent[BLOCKS] > spent.sum() / 2


def test_stored_fitness_is_f_of_its_row():
    result = solve("ellipsoid", max_evals=200_000)
    state = result.state.search
    assert schedule_of(result).spent[ADAPTIVE] > 0
    for members in (state, state.adaptive):
        scored = np.isfinite(members.fitness)
        values = (((members.population[scored] - INSIDE) @ STRETCH.T) ** 2).sum(axis=1)
        assert scored.sum() >= len(state.fitness)
        np.testing.assert_allclose(members.fitness[scored], values, rtol=1e-9)


def test_agreement_needs_five_runs_of_two_kinds_on_the_best_value():
    @jax.jit
    def hear(agreement, value, kind):
        outcome = Outcome(jnp.bool_(True), jnp.float32(value), jnp.float32(1e-4))
        return agreement.after(outcome, jnp.arange(4) == kind)

    def confirms(runs, best=1.0):
        agreement = Agreement.empty(4, np.float32)
        for value, kind in runs:
            agreement = hear(agreement, value, kind)
        return jax.device_get(agreement).confirms(best)

    five = [(1.0, 0), (1.0005, 1), (1.0, 1), (1.0, 1), (1.0, 1)]
    assert confirms([(2.0, 0), *five, (3.0, 2)])
    assert not confirms([*five[:4], (1.1, 1)])
    assert not confirms([(1.0, 1)] * 9)
    assert not confirms(five, best=0.9)
    assert not confirms([*five, (0.9, 2)], best=0.9)


def test_a_run_is_overtaken_only_if_it_led_and_then_narrowed_without_leading():
    def overtaken(*windows):
        run = Run.begin(np.dtype(np.float32))
        for spread, leads in windows:
            run = run.after(Lows(np.float32(1), np.float32(1 + spread)), leads)
        return bool(run.overtaken)

    assert overtaken((1, True), (1e-3, False))
    assert not overtaken((1, True), (0.1, False))
    assert not overtaken((1, True), (1e-3, True))
    assert not overtaken((1, False), (1e-3, False))


def test_packing_keeps_every_value_and_dtype():
    def sample(leaf):
        return RNG.integers(0, 1000, leaf.shape).astype(leaf.dtype)

    control = jax.tree.map(sample, Control.begin(np.dtype(np.float32)))
    control = control._replace(best=np.float32(np.inf))
    again = jax.jit(lambda c: unpack(pack(c, np.float32), c))(control)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), again, control)


def test_the_batch_size_can_be_set_but_not_too_small():
    space = Bounded([0] * 10, [1] * 10)
    algo = jaxga.Portfolio(space, batch_size=63)
    key = jax.random.key(0)
    assert jax.eval_shape(lambda: algo.step(key, algo.init(key), jnp.sum))[1].x.shape == (63, 10)
    with pytest.raises(ValueError, match="batch_size must be at least 6"):
        jaxga.Portfolio(space, batch_size=5)
