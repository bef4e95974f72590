"""Checkpoints of each release: every method, on both routes."""

import shutil

import jax
import numpy as np
import pytest

import jaxga

from .make_fixtures import FIRST, SEARCHES, SECOND, jax_bowl, numpy_bowl, reported

NOISY_OR_POLISHED = ["noisy-compiled", "noisy-host", "polish-compiled", "polish-host"]


@pytest.fixture
def path(released, tmp_path, name):
    return shutil.copy(released / f"{name}.npz", tmp_path)


@pytest.fixture
def search(release, name):
    return SEARCHES[release][name]


def each_of(first=(), second=()):
    cases = [(FIRST, name) for name in first] + [(SECOND, name) for name in second]
    return pytest.mark.parametrize(("release", "name"), cases)


def flat(lists):
    return np.array(jax.tree.leaves(lists))


def assert_goes_on(path, search, then):
    """The stored search is reported whole, and a larger budget extends its history."""
    sign = -1 if search.get("maximize") else 1
    # This target is already met, so no step is taken.
    whole = reported(jaxga.minimize(**search, target=sign * 1e4, checkpoint=path).trials)
    for field, value in then.items():
        np.testing.assert_allclose(*map(flat, (whole[field], value)), 1e-6, 1e-12, err_msg=field)

    more = jaxga.minimize(**search | {"max_evals": 2 * search["max_evals"]}, checkpoint=path).trials
    assert (more.nit > then["nit"]).all()
    assert (more.nfev > then["nfev"]).all()
    assert (sign * more.fun <= sign * np.array(then["fun"]) + 1e-6).all()
    points = np.column_stack(jax.tree.leaves(more.x))
    np.testing.assert_allclose(more.fun, [numpy_bowl(x) for x in points], 1e-5, 1e-12)
    np.testing.assert_array_equal(more.history.nfev[:, :2], np.array(then["history.nfev"])[:, :2])
    if "constraints" in search:
        assert (more.maxcv <= 1e-12).all()
    if search.get("step") == [0.25, 0]:
        assert (more.x[:, 0] % 0.25 == 0).all()


@pytest.mark.slow_unless("*-plain-host", f"{FIRST}-mgg-host", "*-float32-compiled", "*-es-host")
@each_of(SEARCHES[FIRST], [name for name in SEARCHES[SECOND] if name not in NOISY_OR_POLISHED])
def test_a_checkpoint_opens_whole_and_goes_on(path, search, expected, name):
    assert_goes_on(path, search, expected[name])


@pytest.mark.slow
@each_of(second=NOISY_OR_POLISHED)
def test_a_search_goes_on_whose_answer_was_not_its_stored_best_point(path, search):
    """The polished point was not stored, and the lowest of noisy values is no answer."""
    with np.load(path) as stored:
        nfev, nit = (stored[f"trials/state/{count}"].item() for count in ("nfev", "nit"))
        counts = stored["trials/history/nfev"][0]
    more = jaxga.minimize(**search | {"max_evals": 3 * search["max_evals"]}, checkpoint=path)
    assert more.nfev > nfev
    assert more.nit > nit
    np.testing.assert_array_equal(more.history.nfev[:15], counts[:15])
    assert numpy_bowl(more.x) < (1e-10 if "polish" in search else 0.02)


@each_of(["mgg-host"])
def test_the_search_goes_on_from_the_stored_population(path, search):
    def members():
        with np.load(path) as stored:
            rows = stored["trials/state/search/population"].reshape(-1, 2)
        return set(map(tuple, rows))

    before = members()
    jaxga.minimize(**search | {"max_evals": 10_000}, callback=lambda so_far: True, checkpoint=path)
    # In one step, each of the two trials replaces at most two parents.
    assert 0 < len(before - members()) <= 4


@pytest.mark.slow_unless("*-mgg-compiled", "*-plain-compiled")
@each_of(
    [f"{each}-{route}" for each in ("auto", "mgg", "extended") for route in ("compiled", "host")],
    [f"{each}-{route}" for each in ("plain", "descending") for route in ("compiled", "host")],
)
def test_a_checkpoint_goes_on_by_the_other_route(path, search, expected, name):
    points = []

    def on_the_host(x):
        points.append(x)
        return numpy_bowl(x)

    other = {"f": on_the_host, "jit": False} if search["jit"] else {"f": jax_bowl, "jit": True}
    assert_goes_on(path, search | other, expected[name])
    assert np.all(np.abs(points) <= 2)


@each_of(["mgg-compiled", "mgg-host"])
@pytest.mark.parametrize("f", [jax_bowl, lambda x: ((x - 0.3) ** 2).sum()])
def test_a_checkpoint_goes_on_by_the_default_route(path, search, expected, name, f):
    """That release compiled plain arithmetic, which now runs on the host."""
    assert_goes_on(path, search | {"f": f, "jit": None}, expected[name])


@pytest.mark.slow_unless("*-mgg-host")
@each_of(["auto-compiled", "mgg-host"], ["auto-compiled", "descending-host"])
def test_an_old_checkpoint_is_refused_for_another_problem(path, search):
    for change in ({"constraints": lambda x: 1.5 - x @ x}, {"f": lambda x: search["f"](x) + 0.01}):
        with pytest.raises(ValueError, match="other values"):
            jaxga.minimize(**search | change, checkpoint=path)
