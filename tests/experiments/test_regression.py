"""The regression of Table 7 against its definition."""

import jax
import numpy as np
import pytest
from scipy.optimize import nnls

from jaxga.experiments._unbiased.regression import Regression

NAMES = "abcdefghy"


def design_and_target(samples):
    low, high = samples.min(axis=0), samples.max(axis=0)
    rows = (samples - low) / (high - low)
    pairs = [(i, j) for i in range(8) for j in range(i + 1, 8)]
    return np.array([[1, *x[:8], *(x[i] * x[j] for i, j in pairs)] for x in rows]), rows[:, 8]


@pytest.mark.parametrize("count", [5, 200])
def test_error_and_optimum_equal_those_of_the_full_system(count):
    rng = np.random.default_rng(count)
    samples = rng.normal(10, 3, (count, 9))
    design, target = design_and_target(samples)
    regression = Regression(samples, NAMES)
    best, norm = nnls(design, target)
    assert regression.dim == 37
    assert best.max() < 100
    assert regression.least_error() == pytest.approx(norm**2, abs=1e-9)
    points = np.stack([best, rng.uniform(0, 100, 37)])
    expected = ((points @ design.T - target) ** 2).sum(axis=1)
    np.testing.assert_allclose(jax.jit(jax.vmap(regression))(points), expected, 1e-5, 1e-9)


def test_a_constant_column_is_named():
    samples = np.random.default_rng(0).random((20, 9))
    samples[:, 2] = 4
    with pytest.raises(ValueError, match="column c has the same value in every row"):
        Regression(samples, NAMES)
