"""Helpers lie outside the box, breed, and are never evaluated."""

import itertools

import jax
import numpy as np
import pytest

import jaxga
from jaxga.algorithms.bes import BES
from jaxga.spaces import Bounded, Torus

KEY = jax.random.key(0)
UPPER = np.float32([1, 100, 1e4])
SPACE = Bounded(0 * UPPER, UPPER)
ALGO = BES(SPACE, population_size=20, helper_rate=0.29, helper_lifetime=3)


def corner(x):
    return (x / UPPER).sum()


def course(algo, steps=25):
    """Returns the points asked in each step, and the search state after it."""
    state, points, searches = algo.init(KEY), [], []
    for _ in range(steps):
        x, state = algo.ask(KEY, state)
        state = algo.tell(KEY, state, (np.asarray(x) / UPPER).sum(axis=1))
        points.append(np.asarray(x))
        searches.append(jax.device_get(state.search))
    return np.array(points), searches


def test_no_child_is_repaired_onto_a_wall_and_the_helpers_are_the_nearest_outside():
    points, searches = course(ALGO)
    assert ((points > 0) & (points < UPPER)).all()
    assert not searches[0].lives.any()
    assert max((search.lives > 0).sum() for search in searches) == 5
    for before, after in itertools.pairwise(searches):
        distances = [
            np.linalg.norm((each.helpers - each.helpers.clip(0, UPPER)) / UPPER, axis=1)
            for each in (before, after)
        ]
        held = distances[1][after.lives > 0]
        assert (held > 0).all()
        assert (np.diff(held) >= 0).all()
        for genes, lives, distance in zip(before.helpers, before.lives, distances[0], strict=True):
            same = (after.helpers == genes).all(axis=1) & (after.lives > 0)
            if lives > 1 and (len(held) < 5 or distance < held[-1]):
                assert after.lives[same].tolist() == [lives - 1]
            else:
                assert lives > 1 or not same.any()


def test_helpers_breed_in_the_place_of_the_worst_members():
    def mean(key, parents):
        return parents.mean(axis=0)

    algo = BES(Bounded([0], [100]), population_size=4, helper_rate=0.5, crossover=mean)
    search = algo.start(KEY).replace(
        population=np.float32([[10], [90], [20], [40]]),
        fitness=np.float32([1, 4, 2, 3]),
        filled=np.int32(4),
        helpers=np.float32([[-2], [-6]]),
        lives=np.int32([1, 0]),
    )
    children = jax.jit(jax.vmap(lambda key: algo.propose(key, search)[0]))
    assert set(np.unique(children(jax.random.split(KEY, 50)))) == {4, 9, 19, 15, 25, 30}


def test_nfev_is_the_number_of_calls_in_compiled_code():
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return corner(x)

    result = jaxga.run(ALGO, f, KEY, max_evals=410)
    jax.effects_barrier()
    assert len(seen) == result.nfev == 400
    assert ((np.array(seen) > 0) & (np.array(seen) < UPPER)).all()


def test_a_crossover_that_always_leaves_the_box_still_gives_points_inside():
    algo = BES(SPACE, population_size=20, crossover=lambda key, parents: parents[0] + np.nan)
    points, searches = course(algo, 3)
    assert ((points > 0) & (points < UPPER)).all()
    assert not searches[-1].lives.any()
    assert np.isfinite(searches[-1].helpers).all()


def test_a_space_without_walls_has_no_helpers():
    assert not course(BES(Torus(0 * UPPER, UPPER), population_size=20), 4)[1][-1].lives.any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"helper_rate": 1}, "helper_rate must be below 1"),
        ({"helper_rate": -0.1}, "helper_rate must be"),
        ({"helper_lifetime": 0}, "helper_lifetime must be at least 1"),
        ({"population_size": 1}, "population_size must be at least 2"),
    ],
)
def test_misuse_is_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        BES(SPACE, **settings)
