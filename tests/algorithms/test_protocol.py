"""What every algorithm promises on every space."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._runtime.versions import enable_x64
from jaxga.algorithms.bes import BES
from jaxga.spaces import Bounded, Extended, Mirrored, Quotient, Torus

ALGORITHMS = {
    "chc": partial(jaxga.CHC, population_size=31),
    "mgg": partial(jaxga.MGG, population_size=15, children=7, families=2),
    "emgg": partial(jaxga.EMGG, population_size=21, rounds=5),
    "dpmbga": partial(jaxga.DPMBGA, population_size=32, islands=2),
    "bes": partial(BES, population_size=31),
    "ga": partial(jaxga.GA, population_size=20),
    "jgg": jaxga.JGG,
    "g3": partial(jaxga.G3, children=30),
    "de": partial(jaxga.DE, population_size=30),
    "es": jaxga.ES,
    "openes": jaxga.OpenES,
    "auto": jaxga.Portfolio,
}
SPACES = [Bounded, Mirrored, Torus, Quotient, Extended]
KEY = jax.random.key(0)
# A continuous variable, a pinned one, an integer and an angle.
LOWER, UPPER = np.array([-5.11, 2, -3, 0]), np.array([5.11, 2, 3, 6.25])
BOX = {"integrality": [False, False, True, False], "periodic": [False, False, False, True]}


def f(x):
    value = (x[0] - 4.5) ** 2 + (x[2] + 3) ** 2 + (1 - jnp.cos(x[3] - 0.5))
    return jnp.where(x[0] < -4, jnp.nan, value)


@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.slow_unless("mgg-*", "chc-Extended", "es-Torus", "de-Bounded", "auto-Torus")
def test_a_run_is_legal_counted_and_improving(name, kind):
    algo, steps = ALGORITHMS[name](kind(LOWER, UPPER, **BOX)), 200

    def step(state, _):
        state, info = algo.step(KEY, state, f)
        return state, (info, state.best_fitness)

    with jax.numpy_rank_promotion("raise"):
        run = jax.jit(lambda: jax.lax.scan(step, algo.init(KEY), length=steps))
        state, (info, best) = jax.device_get(run())
    assert info.x.shape == (steps, algo.batch_size, 4)
    for x in (info.x, state.best_x):
        assert ((x >= LOWER) & (x <= UPPER)).all()
        assert (x[..., 2] % 1 == 0).all()
    assert state.nit == steps
    assert state.candidates == steps * algo.batch_size
    assert state.best_fitness == pytest.approx(float(f(state.best_x)), abs=1e-6)
    assert state.best_fitness < 0.01
    if kind is Extended:
        assert state.nfev > state.candidates
    else:
        assert state.nfev == state.candidates
        assert np.array_equal(best, np.minimum.accumulate(info.fitness.min(axis=1)))


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.slow_unless("mgg", "es")
def test_ask_and_tell_equal_step_in_float32_under_x64(name):
    with enable_x64():
        algo = ALGORITHMS[name](Torus([-5, -5], [5, 5], dtype=np.float32))
        stepped = told = first = algo.init(KEY, x0=[1, 2])
        for number in range(6):
            stepped, info = algo.step(KEY, stepped, lambda x: x[0])
            x, told = algo.ask(KEY, told)
            told = algo.tell(KEY, told, np.asarray(x, float)[:, :1])
            np.testing.assert_allclose(x, info.x, atol=1e-4)
            assert (x[0].tolist() == [1, 2]) == (number == 0)
    before, after = (list(map(jax.typeof, jax.tree.leaves(state))) for state in (first, told))
    assert before == after
    assert told.best_x.dtype == np.float32


@pytest.mark.parametrize("name", ALGORITHMS)
def test_float64_traces_under_strict_promotion(name):
    with enable_x64(), jax.numpy_dtype_promotion("strict"):
        algo = ALGORITHMS[name](Extended(LOWER, UPPER, **BOX))
        result = jax.eval_shape(lambda: jaxga.run(algo, f, KEY, max_evals=1000, target=0))
    assert result.x.dtype == result.fun.dtype == np.float64


def test_tell_names_both_shapes():
    algo = ALGORITHMS["chc"](Bounded([0], [1]))
    with pytest.raises(ValueError, match=r"shape \(15,\).*has shape \(14,\)"):
        algo.tell(KEY, algo.init(KEY), np.zeros(14))
    with pytest.raises(ValueError, match=r"has shape \(3, 5\)"):
        algo.tell(KEY, algo.init(KEY), np.zeros((3, 5)))


def test_counters_saturate():
    algo, top = ALGORITHMS["chc"](Bounded([0], [1])), 2**31 - 1
    _, state = algo.ask(KEY, algo.init(KEY).replace(nfev=jnp.int32(top - 3)))
    assert algo.tell(KEY, state, np.zeros(15)).nfev == top
