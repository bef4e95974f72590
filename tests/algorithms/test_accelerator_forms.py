"""Whole steps in their GPU and TPU forms, run on the CPU, against the CPU's own forms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._engine.step import step_if
from jaxga._kernels.platforms import only_forms
from jaxga.algorithms.bes import BES
from jaxga.spaces import Bounded, Extended, Quotient, Torus

KEY = jax.random.key(0)
BOX = [-5, -4, 0], [5, 3, 9]
STEPS = 12


def islands(space):
    return jaxga.Islands(jaxga.MGG(space, population_size=8, children=4), 3, interval=2)


# Each is small enough to fill its population, and then to breed, within the steps compared.
CASES = {
    "CHC": (partial(jaxga.CHC, population_size=16), Quotient, "tpu"),
    "CHC-Extended": (partial(jaxga.CHC, population_size=16), Extended, "accelerator"),
    "MGG": (partial(jaxga.MGG, population_size=12, children=5, families=2), Torus, "tpu"),
    "EMGG": (partial(jaxga.EMGG, population_size=12, rounds=2), Quotient, "accelerator"),
    "BES": (partial(BES, population_size=16), Bounded, "accelerator"),
    "GA": (partial(jaxga.GA, population_size=10, children=6), Bounded, "accelerator"),
    "JGG": (partial(jaxga.JGG, max_population_size=300), Bounded, "accelerator"),
    "G3": (partial(jaxga.G3, population_size=6), Quotient, "accelerator"),
    "DPMBGA": (partial(jaxga.DPMBGA, population_size=32, islands=2), Quotient, "accelerator"),
    "Islands": (islands, Torus, "accelerator"),
    "NSGA2": (partial(jaxga.NSGA2, objectives=2, population_size=12), Bounded, "accelerator"),
    "DE": (jaxga.DE, Bounded, "accelerator"),
    "ES": (jaxga.ES, Bounded, "accelerator"),
    "OpenES": (jaxga.OpenES, Bounded, "accelerator"),
    "Portfolio": (jaxga.Portfolio, Bounded, "accelerator"),
}


def f(x):
    return jnp.where(x[0] < -4, jnp.nan, jnp.sum((x - 1) ** 2) + x[0] * x[1])


def assert_leaves(check, actual, expected):
    def compare(path, one, other):
        check(one, other, err_msg=jax.tree_util.keystr(path))

    jax.tree.map_with_path(compare, actual, expected)


def stepped_both_ways(algo, forms):
    """Returns each state of a run, the CPU's step from it, and a live and a paused step."""

    def step(state):
        return algo.step(
            KEY, state, (lambda x: (f(x), x[2])) if isinstance(algo, jaxga.NSGA2) else f
        )[0]

    def compare(state, _):
        with only_forms("cpu"):
            on_cpu = step(state)
        with only_forms(forms):
            lanes = jax.vmap(lambda live: step_if(algo, live, step, state))(np.array([True, False]))
        return on_cpu, (state, on_cpu, lanes)

    before, on_cpu, lanes = jax.device_get(
        jax.jit(lambda: jax.lax.scan(compare, algo.init(KEY), length=STEPS)[1])()
    )
    return before, on_cpu, *(jax.tree.map(lambda x, n=n: x[:, n], lanes) for n in (0, 1))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_unless("CHC", "ES")
def test_a_live_step_is_the_cpus_and_a_paused_step_changes_nothing(name):
    make, space, forms = CASES[name]
    before, on_cpu, live, paused = stepped_both_ways(make(space(*BOX)), forms)
    assert on_cpu.best_fitness[-1] < on_cpu.best_fitness[0]
    assert_leaves(partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-3), live, on_cpu)
    assert_leaves(np.testing.assert_array_equal, paused, before)


def test_a_subclass_that_writes_its_population_anywhere_is_paused_too():
    class Drifting(jaxga.G3):
        def update(self, key, search, genes, fitness):
            return search.replace(population=search.population + 1)

    algo = Drifting(Bounded(*BOX))
    state = algo.init(KEY)
    after = step_if(algo, jnp.bool_(False), lambda state: algo.step(KEY, state, f)[0], state)
    assert np.array_equal(after.population, state.population)


def test_no_public_algorithm_is_left_out():
    kinds = [getattr(jaxga, name) for name in jaxga.__all__]
    names = {k.__name__ for k in kinds if isinstance(k, type) and issubclass(k, jaxga.Algorithm)}
    assert names - CASES.keys() == {"Algorithm"}
