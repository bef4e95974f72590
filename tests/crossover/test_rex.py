import jax
import numpy as np
import pytest

from jaxga.crossover import REX

PARENTS = np.array([[0, 0, 1], [4, 1, 0], [1, 3, 2], [-2, 2, 5]], np.float32)


@pytest.mark.parametrize("expansion", [1, 2])
def test_children_have_the_parents_mean_and_sample_covariance(expansion):
    matings = np.broadcast_to(PARENTS[:, None], (4, 100_000, 3))
    (children,) = np.asarray(jax.jit(REX(expansion).__call__)(jax.random.key(0), matings))
    np.testing.assert_allclose(children.mean(axis=0), PARENTS.mean(axis=0), atol=0.03 * expansion)
    np.testing.assert_allclose(np.cov(children.T) / expansion**2, np.cov(PARENTS.T), atol=0.1)


def test_identical_parents_give_themselves():
    parents = np.full((3, 2), 0.1, np.float32)
    assert (jax.jit(REX().__call__)(jax.random.key(0), parents) == parents[0]).all()


def test_it_needs_one_more_parent_than_variables():
    with pytest.raises(ValueError, match=r"shape \(4, \.\.\., dim\)"):
        REX()(jax.random.key(0), PARENTS[:3])
