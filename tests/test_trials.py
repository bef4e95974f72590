import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._engine import trials as _trials
from jaxga.spaces import Bounded

KEYS = jax.random.split(jax.random.key(0), 7)
# On a grid, rounding cannot tell differently compiled programs apart.
ALGO = jaxga.CHC(Bounded([-20] * 4, 20, integrality=True), population_size=20)
LIMITS = {"max_evals": 400, "target": 2}


def bowl(x):
    return jnp.sum((x - 17) ** 2)


@pytest.fixture(scope="module")
def singly():
    results = [jaxga.run(ALGO, bowl, key, **LIMITS) for key in KEYS]
    assert len({int(result.nit) for result in results}) > 3
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@pytest.mark.parametrize("lanes", [1, 4, 7])
def test_a_batch_equals_the_same_trials_run_singly(singly, lanes, monkeypatch):
    monkeypatch.setattr(_trials, "_GENES_IN_CPU_CACHE", lanes * 40)
    batch = jaxga.run_trials(ALGO, bowl, KEYS, **LIMITS, keep_state=True)
    jax.tree.map(np.testing.assert_array_equal, batch, singly)


def test_vmap_of_run_leaves_finished_trials_alone(singly):
    batch = jax.vmap(lambda key: jaxga.run(ALGO, bowl, key, **LIMITS))(KEYS)
    jax.tree.map(np.testing.assert_array_equal, batch, singly)


def test_pieces_give_the_same_results_with_one_compile(singly, compiles):
    seen = []
    batch = jaxga.run_trials(ALGO, bowl, KEYS, **LIMITS, max_memory=70_000, on_progress=seen.append)
    jax.tree.map(np.testing.assert_array_equal, batch, singly.replace(state=None))
    assert {3, 6, 7} <= set(seen)
    assert seen == sorted(seen)
    assert compiles.count("jit(advance)") == 1


def test_finished_trials_cost_no_calls(singly, monkeypatch):
    monkeypatch.setattr(_trials, "_GENES_IN_CPU_CACHE", 40)
    batches = []

    def counted(x):
        def on_host(points):
            batches.append(len(points))
            return ((np.asarray(points) - 17) ** 2).sum(axis=-1)

        scalar = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, scalar, x, vmap_method="expand_dims")

    jaxga.run_trials(ALGO, counted, KEYS, **LIMITS)
    assert sum(batches) == singly.nfev.sum()


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="one key a trial"):
        jaxga.run_trials(ALGO, bowl, KEYS[0], **LIMITS)
    with pytest.raises(ValueError, match=r"one trial needs about .* MB"):
        jaxga.run_trials(ALGO, bowl, KEYS, **LIMITS, max_memory=10)
    with pytest.raises(TypeError, match=r"jax\.vmap of jaxga\.run"):
        jax.jit(lambda keys: jaxga.run_trials(ALGO, bowl, keys, **LIMITS))(KEYS)
