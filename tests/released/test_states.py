"""States, results and algorithms that users saved with each release, by pickle or Orbax."""

import pickle
from functools import partial

import jax
import numpy as np
import pytest

import jaxga
from jaxga import restore
from jaxga.experiments._harness import storage

from . import make_fixtures
from .make_fixtures import FIRST, RELEASES, SECOND, STEPS, objective, reported, visible

ALGORITHMS = {release: make_fixtures.algorithms(release) for release in RELEASES}
KEY = jax.random.key(1)
each_release = pytest.mark.parametrize("release", RELEASES)


def each_of(stored):
    cases = [(release, name) for release in RELEASES for name in stored[release]]
    return pytest.mark.parametrize(("release", "name"), cases)


def unpickled(released, name):
    return pickle.loads((released / f"{name}.pickle").read_bytes())


def from_orbax(released, name, template=None):
    with pytest.importorskip("orbax.checkpoint").StandardCheckpointer() as store:
        return store.restore(released / f"{name}.orbax", template)


def assert_whole(state, expected):
    """A migration may add members or reorder them, but must lose none."""
    now, then = visible(state), dict(expected)
    if "mean" not in then:  # An algorithm may gain a centre.
        now.pop("mean", None)
    if "population" not in then:
        assert now == then
        return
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


@each_of(ALGORITHMS)
def test_a_pickled_result_can_be_read_as_it_is(released, expected, name):
    _, result = unpickled(released, name)
    assert reported(result) == expected[name]["result"]
    assert visible(result.state) == expected[name]["state"]
    assert visible(jax.tree.map(np.asarray, result).state) == expected[name]["state"]
    assert "stop function" in result.message
    assert "fun=" in repr(result)
    assert visible(pickle.loads(pickle.dumps(result)).state) == expected[name]["state"]


@each_of(ALGORITHMS)
def test_a_state_opens_whole_from_pickle_and_from_orbax(released, expected, release, name):
    algo, result = unpickled(released, name)
    blank = jax.eval_shape(algo.init, KEY, make_fixtures.X0 if name.endswith("-tree") else None)
    states = [restore(algo, result).state]
    if name not in make_fixtures.NOT_FOR_ORBAX:
        states.append(restore(ALGORITHMS[release][name], from_orbax(released, name)))
    for state in states:
        assert_whole(state, expected[name]["state"])
        assert jax.tree.structure(state.replace(best_aux=None)) == jax.tree.structure(blank)


@pytest.mark.slow_unless("*-Portfolio", "*-CHC", "*-ES-tree")
@each_of(ALGORITHMS)
def test_a_pickled_algorithm_goes_on_from_its_restored_state(released, name):
    algo, result = unpickled(released, name)
    state = restore(algo, result.state)
    how = objective(name)
    for _ in range(3 * STEPS):
        state, _ = algo.step(KEY, state, **how)
    assert state.nit == 4 * STEPS
    assert state.nfev >= result.nfev + 3 * STEPS * algo.batch_size
    assert state.best_fitness <= result.fun
    assert state.best_fitness < 0.01 or name == "G3-tree"  # Its 8 members had already converged.
    kept = (state.best_fitness, state.best_aux) if "has_aux" in how else state.best_fitness
    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-12), kept, how["f"](state.best_x)
    )


@each_of({FIRST: ["CHC", "MGG", "EMGG", "GA", "JGG", "DPMBGA"], SECOND: ["DE"]})
def test_an_unchanged_state_still_opens_with_a_blank_one_as_template(
    released, expected, release, name
):
    def on_device(blank):
        return jax.device_put(np.zeros(blank.shape, blank.dtype))

    template = jax.tree.map(on_device, jax.eval_shape(ALGORITHMS[release][name].init, KEY))
    assert visible(from_orbax(released, name, template)) == expected[name]["state"]


@each_release
def test_stacked_trials_open_whole(released, expected):
    algo, pickled = unpickled(released, "trials")
    for result in (restore(algo, pickled), restore(algo, from_orbax(released, "trials"))):
        assert reported(result) == expected["trials"]["result"]
        assert_whole(result.state, expected["trials"]["state"])
        np.testing.assert_array_equal(result.history.recorded, pickled.history.recorded)
        assert result.state.x0.tolist() == [[1, 1]] * 3


@each_release
def test_a_state_saved_between_ask_and_tell_takes_its_values(released, expected):
    algo, points = unpickled(released, "trials")[0], np.array(expected["asked"], np.float32)
    before = restore(algo, unpickled(released, "asked"))
    after = algo.tell(KEY, before, -np.arange(len(points)))
    assert after.nfev == before.nfev + len(points)
    np.testing.assert_array_equal(after.best_x, points[-1])


@each_of(make_fixtures.SEARCHES)
def test_a_pickled_result_of_minimize_opens_whole(released, expected, name):
    result = unpickled(released, name)
    assert reported(result.trials) == expected[name]
    assert result.status == jaxga.Status.BUDGET
    assert result.fun in expected[name]["fun"]


@pytest.mark.parametrize("release", [SECOND])
def test_a_result_file_opens_whole(released):
    settings, (cell,) = storage.load(released / "results.json")
    assert (settings.trials, cell.problem, cell.method, cell.mean) == (2, "f3", "box", 2300)
    assert sorted(cell.solved_values) == [1200, 3400]


@each_release
def test_pickled_operators_and_problems_equal_new_ones(released):
    stored, new = unpickled(released, "parts"), make_fixtures.parts()
    problem = stored.pop("Problem")
    assert problem.f(problem.x_opt) == problem.f_opt
    for name, operator in stored.items():
        assert jax.tree.structure(operator) == jax.tree.structure(new[name]), name
        assert jax.tree.leaves(operator) == jax.tree.leaves(new[name]), name
