"""Checkpoints of the first release: every method, on both routes."""

import shutil

import numpy as np
import pytest

import jaxga

from .make_fixtures import SEARCHES, jax_bowl, numpy_bowl, reported


@pytest.fixture
def path(released, tmp_path, name):
    return shutil.copy(released / f"{name}.npz", tmp_path)


def assert_goes_on(path, search, then):
    """The stored search is reported whole, and a larger budget extends its history."""
    sign = -1 if search.get("maximize") else 1
    # This target is already met, so no step is taken.
    whole = reported(jaxga.minimize(**search, target=sign * 100, checkpoint=path).trials)
    for field, value in then.items():
        np.testing.assert_allclose(whole[field], value, 1e-6, 1e-12, err_msg=field)

    more = jaxga.minimize(**search | {"max_evals": 2 * search["max_evals"]}, checkpoint=path).trials
    assert (more.nit > then["nit"]).all()
    assert (more.nfev > then["nfev"]).all()
    assert (sign * more.fun <= sign * np.array(then["fun"]) + 1e-6).all()
    np.testing.assert_allclose(more.fun, [numpy_bowl(x) for x in more.x], 1e-5, 1e-12)
    np.testing.assert_array_equal(more.history.nfev[:, :2], np.array(then["history.nfev"])[:, :2])
    if "constraints" in search:
        assert (more.maxcv <= 1e-12).all()
        assert (more.x[:, 0] % 0.25 == 0).all()


@pytest.mark.slow_unless("auto-compiled", "plain-host", "mgg-host", "float32-compiled")
@pytest.mark.parametrize("name", SEARCHES)
def test_a_checkpoint_opens_whole_and_goes_on(path, expected, name):
    assert_goes_on(path, SEARCHES[name], expected[name])


@pytest.mark.parametrize("name", ["mgg-host"])
def test_the_search_goes_on_from_the_stored_population(path, name):
    def members():
        with np.load(path) as stored:
            rows = stored["trials/state/search/population"].reshape(-1, 2)
        return set(map(tuple, rows))

    before = members()
    search = SEARCHES[name] | {"max_evals": 10_000, "callback": lambda so_far: True}
    jaxga.minimize(**search, checkpoint=path)
    # In one step, each of the two trials replaces at most two parents.
    assert 0 < len(before - members()) <= 4


@pytest.mark.slow_unless("mgg-compiled", "auto-host")
@pytest.mark.parametrize(
    "name",
    [f"{each}-{route}" for each in ("auto", "mgg", "extended") for route in ("compiled", "host")],
)
def test_a_checkpoint_goes_on_by_the_other_route(path, expected, name):
    search, points = SEARCHES[name], []

    def on_the_host(x):
        points.append(x)
        return numpy_bowl(x)

    other = {"f": on_the_host, "jit": False} if search["jit"] else {"f": jax_bowl, "jit": True}
    assert_goes_on(path, search | other, expected[name])
    assert np.all(np.abs(points) <= 2)


@pytest.mark.parametrize("name", ["mgg-compiled", "mgg-host"])
@pytest.mark.parametrize("f", [jax_bowl, lambda x: ((x - 0.3) ** 2).sum()])
def test_a_checkpoint_goes_on_by_the_default_route(path, expected, name, f):
    """That release compiled plain arithmetic, which now runs on the host."""
    assert_goes_on(path, SEARCHES[name] | {"f": f, "jit": None}, expected[name])


@pytest.mark.parametrize("name", ["auto-compiled", "mgg-host"])
def test_an_old_checkpoint_is_refused_for_another_problem(path, name):
    search = SEARCHES[name]
    for change in ({"constraints": lambda x: 1.5 - x @ x}, {"f": lambda x: search["f"](x) + 0.01}):
        with pytest.raises(ValueError, match="other values"):
            jaxga.minimize(**search | change, checkpoint=path)
