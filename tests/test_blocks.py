"""The accelerator's loop, which tests the stop once a block, against stepping singly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._kernels.platforms import only_forms
from jaxga.spaces import Bounded

KEYS = jax.random.split(jax.random.key(0), 5)
# On a grid, rounding cannot tell differently compiled programs apart.
ALGO = jaxga.MGG(Bounded([-20] * 3, 20, integrality=True), population_size=12, children=6)
LIMITS = {"max_evals": 300, "target": 3, "record": lambda state: state.fitness, "x0": [0, 0, 0]}


def bowl(x):
    return jnp.sum((x - 7) ** 2)


@pytest.fixture(scope="module")
def singly():
    results = [jaxga.run(ALGO, bowl, key, **LIMITS) for key in KEYS]
    assert len({int(result.nit) % 16 for result in results}) > 2
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@pytest.mark.parametrize(
    "solve",
    [
        jax.vmap(lambda key: jaxga.run(ALGO, bowl, key, **LIMITS)),
        lambda keys: jaxga.run_trials(ALGO, bowl, keys, **LIMITS, keep_state=True),
    ],
    ids=["run", "run_trials"],
)
def test_blocks_give_the_result_history_and_state_of_single_steps(singly, solve):
    with only_forms("accelerator"):
        blocks = solve(KEYS)
    jax.tree.map(np.testing.assert_array_equal, blocks, singly)


def test_an_objective_with_callbacks_is_never_called_past_its_stop():
    batches = []

    def counted(x):
        def on_host(points):
            batches.append(len(points))
            return ((np.asarray(points) - 7) ** 2).sum(axis=-1)

        scalar = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, scalar, x, vmap_method="expand_dims")

    with only_forms("accelerator"):
        one = jaxga.run(ALGO, counted, KEYS[0], max_evals=30)
        many = jaxga.run_trials(ALGO, counted, KEYS, max_evals=300, target=3)
    assert sum(batches) == one.nfev + many.nfev.sum()
