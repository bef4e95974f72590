"""A later release that renames a field and adds a setting still opens what this one stores."""

import functools
import pickle
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import restore
from jaxga._pytree import Frozen
from jaxga._search.checkpoint import settings
from jaxga._stored import migrations, retired

SPACE, KEY = jaxga.spaces.Bounded([0, 0], [1, 1]), jax.random.key(0)


class Then(NamedTuple):
    population: jax.Array
    fitness: jax.Array
    place: jax.Array


class Now(NamedTuple):
    population: jax.Array
    fitness: jax.Array
    position: jax.Array  # Was `place`.
    turns: jax.Array  # Is new.


class Walk(jaxga.Algorithm):
    """Walks up the diagonal, two points a step."""

    batch_size = 2

    def start(self, key):
        dtype = self.space.dtype
        return Then(jnp.zeros((2, 2), dtype), jnp.full(2, jnp.inf, dtype), jnp.zeros((), dtype))

    def propose(self, key, search):
        return (search[2] + jnp.array([[0, 0], [1, 1]], self.space.dtype)) / 16, search

    def update(self, key, search, genes, fitness):
        return Then(genes, fitness, search.place + 2)


EarlierWalk = Walk


class Walk(EarlierWalk, static=("style",)):
    """The same algorithm in a later release."""

    stride: float
    style: str

    def __init__(self, space):
        super().__init__(space)
        self.stride, self.style = 2.0, "brisk"

    def start(self, key):
        return Now(*super().start(key), turns=jnp.full((), 100, np.int32))

    def update(self, key, search, genes, fitness):
        position = (search.position + self.stride).astype(genes.dtype)
        return Now(genes, fitness, position, search.turns + 1)


def rename_place(algo, old, best_x, best_fitness):
    assert (old["population"].shape, best_x.shape, best_fitness.shape) == ((2, 2), (2,), ())
    return old | {"position": old.pop("place")}


@pytest.fixture
def migration():
    migration = migrations.Migration(Walk, version=1, marker="place", upgrade=rename_place)
    migrations.MIGRATIONS.append(migration)
    yield
    migrations.MIGRATIONS.remove(migration)


def slope(x):
    return -x.sum()


search = functools.partial(jaxga.minimize, slope, [(0, 1)] * 2, seed=0, trials=2)


@pytest.mark.parametrize("jit", [False, True])
def test_a_checkpoint_survives_a_renamed_field_and_an_added_setting(tmp_path, request, jit):
    resume = functools.partial(search, checkpoint=tmp_path / "run.npz", jit=jit)
    resume(method=EarlierWalk, max_evals=6)
    with pytest.raises(ValueError, match="it has no state/search/position"):
        resume(method=Walk, max_evals=12)
    request.getfixturevalue("migration")
    result = resume(method=Walk, max_evals=12)
    assert result.history.nfev.tolist() == [2, 4, 6, 8, 10, 12]
    assert (-8 * result.history.fun).tolist() == [1, 3, 5, 7, 9, 11]
    with np.load(tmp_path / "run.npz") as stored:
        assert stored["trials/state/search/turns"].tolist() == [103, 103]
    with pytest.raises(ValueError, match="state version 2, newer than"):
        resume(method=EarlierWalk, max_evals=14)


@pytest.mark.usefixtures("migration")
def test_stacked_states_migrate_on_every_island():
    then, now = (jaxga.Islands(kind(SPACE), 3, migrants=0) for kind in (EarlierWalk, Walk))
    shapes = jax.eval_shape(jax.vmap(then.init), jax.random.split(KEY, 4))
    old = jax.tree.map(
        lambda leaf: np.arange(leaf.size, dtype=leaf.dtype).reshape(leaf.shape), shapes
    )
    new = restore(now, old)
    np.testing.assert_array_equal(new.search.groups[0].position, np.arange(12).reshape(4, 3))
    np.testing.assert_array_equal(new.search.groups[0].turns, np.full((4, 3), 100))
    np.testing.assert_array_equal(new.population, old.population)
    assert jax.tree.all(jax.tree.map(np.array_equal, restore(now, new), new))


def test_a_restored_state_needs_no_second_compile(compiles):
    algo = Walk(SPACE)
    state = algo.step(KEY, algo.init(KEY), slope)[0]
    loaded = restore(algo, pickle.loads(pickle.dumps(state)))
    compiles.clear()
    assert int(algo.step(KEY, loaded, slope)[0].nit) == 2
    assert compiles == []


def test_a_wide_counter_stops_at_the_largest_integer():
    algo = Walk(SPACE)
    assert restore(algo, algo.init(KEY).replace(nfev=np.int64(2**40))).nfev == 2**31 - 1


def test_what_does_not_fit_is_refused():
    algo = Walk(SPACE)
    state = algo.init(KEY)
    with pytest.raises(ValueError, match=r"best_x has shape \(2,\), where \(3,\) is needed"):
        restore(Walk(jaxga.spaces.Bounded([0] * 3, [1] * 3)), state)
    with pytest.raises(ValueError, match="it is in float64 and the space in float32"):
        restore(algo, state.replace(best_fitness=np.float64(1)))
    with pytest.raises(ValueError, match=r"unknown field search/later.*upgrade jaxga"):
        restore(algo, state.replace(search=state.search._asdict() | {"later": np.ones(1)}))
    with pytest.raises(TypeError, match="must be a State or a Result"):
        restore(algo, "state.pickle")
    with pytest.raises(TypeError, match="algo must be an algorithm"):
        restore(state, algo)


def test_a_pickle_of_a_deleted_class_loads_and_says_how_to_go_on(monkeypatch):
    home = "jaxga.algorithms.deleted"
    monkeypatch.setattr(retired, "_RETIRED", {(home, "Search"): (Frozen, "population")})
    retired.install()
    try:
        stored = pickle.loads(f"c{home}\nSearch\n)\x81}}Vpopulation\nI7\nsb.".encode("latin-1"))
    finally:
        del sys.modules[home]
    assert jax.tree.leaves(stored) == [stored.population] == [7]
    with pytest.raises(AttributeError, match=r"jaxga\.restore\(algo, state\)"):
        _ = stored.newer_field


@pytest.mark.parametrize(
    ("there", "here", "differs"),
    [
        ({}, {"algorithm/added": 1, "algorithm/part": "Part", "algorithm/part/rate": 1}, False),
        ({"algorithm/dropped": 1}, {}, False),
        ({"algorithm/grid": None}, {"algorithm/grid/step": 1}, True),
        ({"algorithm/ops/0": "A"}, {"algorithm/ops/0": "A", "algorithm/ops/1": "B"}, True),
        ({"algorithm/ops/0": "A", "algorithm/ops/1": "B"}, {"algorithm/ops/0": "A"}, True),
        ({"algorithm/rate": "a function"}, {"algorithm/rate": np.ones(())}, True),
        ({"x0": np.ones(2)}, {}, True),
        ({"algorithm/free": 1}, {"algorithm/free": 2}, False),
    ],
)
def test_only_a_setting_that_one_release_lacks_goes_uncompared(there, here, differs):
    both = {"algorithm": "GA"}
    assert bool(settings.difference(both | there, both | here, {"free"})) == differs
