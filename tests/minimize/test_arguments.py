"""Forms of bounds, and input that is refused before any search."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxga
from jaxga._problem.seeds import key_words
from jaxga._problem.variables import read_variables

BOX = [(-5, 5)] * 2
TREE = ({"b": 0, "w": np.zeros((2, 2))}, {"b": 1, "w": 2})


class Range(NamedTuple):
    low: float
    high: float


def never_called(x):
    pytest.fail("f was called")


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (2, 3)],
        ((0, 1), (2, 3)),
        [[0, 1], [2, 3]],
        [Range(0, 1), Range(2, 3)],
        list(np.array([[0, 1], [2, 3]])),
        jax.numpy.array([[0, 1], [2, 3]]),
        zip([0, 2], [1, 3], strict=True),
        (np.array([0, 2]), np.array([1, 3])),
        Bounds([0, 2], [1, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore:bounds, a tuple of two arrays")
def test_two_variables_read_alike_in_every_form(bounds):
    read = read_variables(bounds)
    assert (read.first.tolist(), read.last.tolist(), read.layout.flat) == ([0, 2], [1, 3], True)


def test_scalar_scipy_bounds_take_their_length_from_x0():
    assert read_variables(Bounds(0, 1), [0.5] * 3).last.tolist() == [1, 1, 1]


def test_a_pytree_is_laid_flat_and_back():
    read = read_variables(TREE, {"b": 0, "w": [[1, 2], [0, 1]]}, step={"b": 1, "w": 0})
    assert (read.first.tolist(), read.last.tolist()) == ([0] * 5, [1, 2, 2, 2, 2])
    x = read.x_of(np.arange(5.0))
    assert (x["b"], x["w"].tolist()) == (0, [[1, 2], [3, 4]])
    assert (read.x0.tolist(), read.step.tolist()) == ([0, 1, 2, 0, 1], [1, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("bounds", "settings", "message"),
    [
        (3, {}, "two arrays or pytrees"),
        (([0, 0, 0], [1, 1, 1]), {}, "variable 0 has"),
        ((0, 1), {}, "variable 0 has"),
        (({"a": 0}, {"b": 1}), {}, "make them alike"),
        (({"w": np.array([0, 3])}, {"w": 2}), {}, r"variable x\['w'\]\[1\] has bounds"),
        (TREE, {"x0": {"b": 0, "w": 0}}, "x0 must be shaped like the bounds"),
        (TREE, {"step": {"b": 1}}, "step must be shaped like the bounds"),
        (BOX, {"method": "cma"}, "method must be one of 'auto'"),
        (BOX, {"method": jaxga.MGG(jaxga.spaces.Torus([0], [1]))}, "lambda space: jaxga.MGG"),
        (BOX, {"method": lambda space: space}, "must return an algorithm"),
        (BOX, {"boundary": "wrap"}, "boundary must be one of"),
        (BOX, {"trials": 0}, "trials must be at least 1"),
        (BOX, {"seed": -1}, "seed must be at least 0"),
        (BOX, {"max_evals": 10.5}, "max_evals must be a whole number"),
        (BOX, {"target": float("nan")}, "target must be a finite"),
        (BOX, {"maximize": "yes"}, "maximize must be True or False"),
        (BOX, {"dtype": "int32"}, "dtype must be float32 or float64"),
        (BOX, {"workers": 0}, "workers must be at least 1"),
        (BOX, {"workers": 2, "jit": True}, "drop one"),
        (BOX, {"workers": map, "vectorized": True}, "drop one"),
        (BOX, {"callback": lambda x, fun, context: None}, "one argument"),
        (BOX, {"checkpoint": True}, "path of a file"),
        (BOX, {"checkpoint": "."}, "is not a file"),
        (BOX, {"constraints": 3}, "constraints must be functions"),
        (BOX, {"constraints": LinearConstraint([[1, 2, 3]], 0, 1)}, "a column for each"),
        (BOX, {"constraints": NonlinearConstraint(sum, 1, 0)}, "lb must be at most ub"),
        (BOX, {"trials": 10**9}, r"would need about [\d,.]+ GB.*fewer trials"),
        ([(0, 1)] * 100_000, {"method": "jgg"}, r"would need about [\d,.]+ GB.*memory is linear"),
    ],
)
def test_bad_input_is_refused_with_its_cause(bounds, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxga.minimize(never_called, bounds, **settings)


def test_minimize_points_to_run_under_jit():
    with pytest.raises(TypeError, match=r"use jaxga\.run"):
        jax.jit(lambda a: jaxga.minimize(never_called, BOX, args=(a,)))(1.0)
    for bounds in (lambda a: [(0, a)], lambda a: {"a": (0, a)}):
        with pytest.raises(TypeError, match=r"use jaxga\.run"):
            jax.jit(lambda a, bounds=bounds: read_variables(bounds(a)))(1.0)


@pytest.mark.parametrize("seed", [int, jax.random.key, jax.random.PRNGKey, np.random.default_rng])
def test_every_kind_of_seed_repeats_and_gives_each_trial_its_own_key(seed):
    words = key_words(seed(7), 3)
    assert len({tuple(row) for row in [*words, *key_words(seed(8), 3)]}) == 6
    assert np.array_equal(key_words(seed(7), 2), words[:2])


def test_calls_without_a_seed_differ():
    assert not np.array_equal(key_words(None, 1), key_words(None, 1))
