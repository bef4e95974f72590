"""Every algorithm is saved, restored and goes on: by checkpoint, by pickle and by Orbax."""

import pickle
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.spaces import Bounded

KEY = jax.random.key(0)
LOWER, UPPER = ({"w": np.full(2, at), "b": at} for at in (-2.0, 2.0))
ROWS = {"w": np.array([[1.0, 1.0], [0.5, 0.5]]), "b": np.array([1.0, -1.0])}
FLAT, TREE = Bounded([-2] * 3, [2] * 3), Bounded(LOWER, UPPER)

SETTINGS = {"DPMBGA": {"population_size": 16, "islands": 2, "archive_size": 6}}
SETTINGS |= {name: {"population_size": 12} for name in ("CHC", "EMGG", "GA", "NSGA2")}
# Each public algorithm, so that a new one is covered too.
BUILDERS = {
    name: partial(kind, **SETTINGS.get(name, {}))
    for name, kind in ((name, getattr(jaxga, name)) for name in jaxga.__all__ if name[0].isupper())
    if isinstance(kind, type) and issubclass(kind, jaxga.Algorithm) and kind is not jaxga.Algorithm
} | {"Islands": lambda space: jaxga.Islands([jaxga.DE(space), jaxga.MGG(space)])}
each_algorithm = pytest.mark.parametrize("name", BUILDERS)


class Parts(NamedTuple):
    weights: jax.Array
    bias: jax.Array


def with_aux(x):
    """Its aux has containers that Orbax does not keep, and fields that are not in sorted order."""
    value = ((x["w"] - 0.3) ** 2).sum() + (x["b"] - 0.3) ** 2
    return value, (Parts(2 * x["w"], x["b"]), {7: (value,), 10: None})


def objective(name):
    if name == "NSGA2":  # A front has no aux.
        return {"f": lambda x: jnp.stack([with_aux(x)[0], x["b"]])}
    return {"f": with_aux, "has_aux": True}


def by_pickle(thing, path):
    return pickle.loads(pickle.dumps(thing))


def by_orbax(thing, path):
    with pytest.importorskip("orbax.checkpoint").StandardCheckpointer() as store:
        store.save(path, thing)
        store.wait_until_finished()
        return store.restore(path)


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    jax.tree.map(partial(np.testing.assert_array_equal, strict=True), *jax.device_get((one, other)))


@pytest.mark.slow_unless("ES-*", "OpenES-*", "*-tree-rows")
@pytest.mark.parametrize("start", ["flat-none", "flat-x0", "tree-none", "tree-rows"])
@each_algorithm
def test_every_field_of_a_state_comes_back(tmp_path, name, start):
    algo = BUILDERS[name](TREE if "tree" in start else FLAT)
    x0 = {"flat-x0": [1, 1, 1], "tree-rows": ROWS}.get(start)
    draw = partial(np.random.default_rng(0).integers, 0, 100)
    shapes = jax.eval_shape(lambda: algo.init(KEY, x0))
    state = jax.tree.map(lambda leaf: jax.device_put(draw(leaf.shape).astype(leaf.dtype)), shapes)
    state = state.replace(best_aux=state.asked if start == "flat-x0" else None)
    for stored in (by_pickle, by_orbax):
        assert_same(jaxga.restore(algo, stored(state, tmp_path / "state")), state)


@pytest.mark.slow_unless("ES")
@each_algorithm
def test_a_run_with_x0_aux_and_constraints_goes_on_as_if_unbroken(tmp_path, name):
    algo = BUILDERS[name](TREE)
    run = partial(jaxga.run, algo, key=KEY, constraints=lambda x: x["w"], **objective(name))
    first, unbroken = (run(max_evals=steps * algo.batch_size, x0=ROWS) for steps in (10, 20))
    assert_same(jaxga.restore(algo, by_pickle(first, None)), first)
    restored = jaxga.restore(algo, by_orbax(first, tmp_path / "result"))
    assert_same(*[(each.x, each.fun, each.maxcv, each.on_front) for each in (restored, first)])
    assert_same(run(max_evals=20 * algo.batch_size, state=restored.state).state, unbroken.state)


def test_stacked_trials_and_single_steps_go_on_with_the_aux_from_orbax(tmp_path):
    algo, f, keys = jaxga.MGG(TREE), with_aux, jax.random.split(KEY, 2)
    run = partial(jaxga.run_trials, algo, f, keys, has_aux=True, keep_state=True)
    state = jaxga.restore(algo, by_orbax(run(max_evals=200).state, tmp_path / "state"))
    assert_same(run(max_evals=400, state=state).state, run(max_evals=400).state)
    after, _ = algo.step(KEY, jax.tree.map(lambda leaf: leaf[0], state), f, has_aux=True)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5), after.best_aux, f(after.best_x)[1])


@pytest.mark.slow_unless("ES")
@each_algorithm
def test_a_checkpoint_with_x0_and_aux_goes_on_as_if_unbroken(tmp_path, name):
    size = BUILDERS[name](TREE).batch_size
    settings = {
        "method": BUILDERS[name],
        "bounds": (LOWER, UPPER),
        "x0": ROWS,
        "seed": 0,
        "jit": False,
    }
    search = partial(
        jaxga.pareto if name == "NSGA2" else jaxga.minimize, **objective(name), **settings
    )
    search(max_evals=10 * size, checkpoint=tmp_path / "run")
    results = search(max_evals=20 * size, checkpoint=tmp_path / "run"), search(max_evals=20 * size)
    assert_same(*[list(map(each.get, ["x", "fun", "aux", "nfev", "history"])) for each in results])


class Walk(jaxga.Algorithm):
    """Its state holds a typed key and a bfloat16, neither of which is a type of NumPy's."""

    batch_size = 4

    def start(self, key):
        return {"key": jax.random.key(1), "reach": jnp.ones((), jnp.bfloat16)}

    def propose(self, key, search):
        genes = self.space.sample(search["key"], 4) * search["reach"].astype(self.space.dtype)
        return genes, search

    def update(self, key, search, genes, fitness):
        return {"key": jax.random.fold_in(search["key"], 1), "reach": search["reach"] / 2}


@pytest.mark.parametrize("jit", [False, True])
def test_a_checkpoint_keeps_keys_and_bfloat16(tmp_path, jit):
    search = partial(jaxga.minimize, lambda x: x @ x, [(-1, 1)] * 2, method=Walk, seed=0, jit=jit)
    search(max_evals=20, checkpoint=tmp_path / "run")
    assert search(max_evals=40, checkpoint=tmp_path / "run").fun == search(max_evals=40).fun < 1e-5


def test_a_field_of_a_later_release_is_named():
    algo = jaxga.MGG(FLAT)
    with pytest.raises(ValueError, match=r"unknown field later.*upgrade jaxga"):
        jaxga.restore(algo, vars(algo.init(KEY)) | {"later": np.ones(1)})
