"""States, results and algorithms that users saved with the first release, by pickle or Orbax."""

import pickle

import jax
import numpy as np
import pytest

import jaxga
from jaxga import restore

from . import make_fixtures
from .make_fixtures import STEPS, jax_bowl, reported, visible

ALGORITHMS = make_fixtures.algorithms()
KEY = jax.random.key(1)


def unpickled(released, name):
    return pickle.loads((released / f"{name}.pickle").read_bytes())


def from_orbax(released, name, template=None):
    with pytest.importorskip("orbax.checkpoint").StandardCheckpointer() as store:
        return store.restore(released / f"{name}.orbax", template)


def assert_whole(state, expected):
    """A migration may add members or reorder them, but must lose none."""
    now, then = visible(state), dict(expected)
    members = [
        {
            (*genes, fitness)
            for genes, fitness in zip(
                np.reshape(each.pop("population"), (-1, 2)).tolist(),
                np.ravel(each.pop("fitness")),
                strict=True,
            )
            if fitness < np.inf
        }
        for each in (now, then)
    ]
    assert now == then
    assert members[0] >= members[1]


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_pickled_result_can_be_read_as_it_is(released, expected, name):
    _, result = unpickled(released, name)
    assert reported(result) == expected[name]["result"]
    assert visible(result.state) == expected[name]["state"]
    assert visible(jax.tree.map(np.asarray, result).state) == expected[name]["state"]
    assert "stop function" in result.message
    assert "fun=" in repr(result)
    assert visible(pickle.loads(pickle.dumps(result)).state) == expected[name]["state"]


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_state_opens_whole_from_pickle_and_from_orbax(released, expected, name):
    algo, result = unpickled(released, name)
    blank = jax.eval_shape(algo.init, KEY)
    states = restore(algo, result).state, restore(ALGORITHMS[name], from_orbax(released, name))
    for state in states:
        assert_whole(state, expected[name]["state"])
        assert jax.tree.structure(state) == jax.tree.structure(blank)


@pytest.mark.slow_unless("Portfolio", "CHC")
@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_pickled_algorithm_goes_on_from_its_restored_state(released, name):
    algo, result = unpickled(released, name)
    state = restore(algo, result.state)
    for _ in range(3 * STEPS):
        state, _ = algo.step(KEY, state, jax_bowl)
    assert state.nit == 4 * STEPS
    assert state.nfev >= result.nfev + 3 * STEPS * algo.batch_size
    assert state.best_fitness <= result.fun
    assert state.best_fitness < 0.01
    np.testing.assert_allclose(state.best_fitness, jax_bowl(state.best_x), 1e-4, 1e-12)


@pytest.mark.parametrize("name", ["CHC", "MGG", "EMGG", "GA", "JGG", "DPMBGA"])
def test_an_unchanged_state_still_opens_with_a_blank_one_as_template(released, expected, name):
    def on_device(blank):
        return jax.device_put(np.zeros(blank.shape, blank.dtype))

    template = jax.tree.map(on_device, jax.eval_shape(ALGORITHMS[name].init, KEY))
    assert visible(from_orbax(released, name, template)) == expected[name]["state"]


def test_stacked_trials_open_whole(released, expected):
    algo, pickled = unpickled(released, "trials")
    for result in (restore(algo, pickled), restore(algo, from_orbax(released, "trials"))):
        assert reported(result) == expected["trials"]["result"]
        assert_whole(result.state, expected["trials"]["state"])
        np.testing.assert_array_equal(result.history.recorded, pickled.history.recorded)
        assert result.state.x0.tolist() == [[1, 1]] * 3


def test_a_state_saved_between_ask_and_tell_takes_its_values(released, expected):
    algo, points = unpickled(released, "trials")[0], np.array(expected["asked"], np.float32)
    before = restore(algo, unpickled(released, "asked"))
    after = algo.tell(KEY, before, -np.arange(len(points)))
    assert after.nfev == before.nfev + len(points)
    np.testing.assert_array_equal(after.best_x, points[-1])


@pytest.mark.parametrize("name", make_fixtures.SEARCHES)
def test_a_pickled_result_of_minimize_opens_whole(released, expected, name):
    result = unpickled(released, name)
    assert reported(result.trials) == expected[name]
    assert result.status == jaxga.Status.BUDGET
    assert result.fun in expected[name]["fun"]


def test_pickled_operators_and_problems_equal_new_ones(released):
    stored, new = unpickled(released, "parts"), make_fixtures.parts()
    problem = stored.pop("Problem")
    assert problem.f(problem.x_opt) == problem.f_opt
    for name, operator in stored.items():
        assert jax.tree.structure(operator) == jax.tree.structure(new[name]), name
        assert jax.tree.leaves(operator) == jax.tree.leaves(new[name]), name
