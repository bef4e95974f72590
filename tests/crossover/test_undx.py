import jax
import numpy as np
import pytest
from scipy import stats

from jaxga.algorithms.mating import breed
from jaxga.crossover import UNDX
from jaxga.spaces import Bounded

KEY = jax.random.key(0)
cross = jax.jit(lambda undx, parents: undx(KEY, parents))


def children(parents, count=1000, **settings):
    stack = np.repeat(np.float32(parents)[:, None], count, axis=1)
    return np.asarray(cross(UNDX(**settings), stack))


def test_mean_and_covariance_follow_the_theory():
    a, b, c = parents = np.random.default_rng(0).normal(size=(3, 5))
    one, two = children(parents, 200_000, alpha=0.4, beta=0.9)
    axis = (b - a) / np.linalg.norm(b - a)
    line = np.outer(axis, axis)
    height = np.linalg.norm((np.eye(5) - line) @ (c - a))
    expected = 0.4**2 * np.outer(b - a, b - a) + (0.9 * height) ** 2 / 5 * (np.eye(5) - line)
    np.testing.assert_allclose(one.mean(axis=0), (a + b) / 2, atol=0.01)
    np.testing.assert_allclose(np.cov(one.T), expected, atol=0.015 * expected.max())
    np.testing.assert_allclose(one + two, np.broadcast_to(a + b, one.shape), atol=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 7])
def test_the_factored_basis_is_the_qr_basis(dim):
    parents = np.random.default_rng(dim).normal(size=(3, 50, dim)).astype(np.float32)
    parents[1, :4, 1:] = parents[0, :4, 1:]  # Along the first axis, where QR does not reflect.
    parents[1, 4, 0] = parents[0, 4, 0]
    parents[1, 5] = parents[0, 5]
    factored = cross(UNDX(), parents)
    assert np.isfinite(factored).all()
    np.testing.assert_allclose(cross(UNDX(basis="qr"), parents), factored, atol=1e-5)


def test_collinear_parents_keep_children_on_their_line():
    z = children([[0, 0], [1, 1], [0.5, 0.5]])
    np.testing.assert_allclose(z[..., 0], z[..., 1], atol=1e-6)
    assert z.std() == pytest.approx(0.5, rel=0.1)


def test_identical_parents_spread_evenly_by_the_third_or_not_at_all():
    spread = children([[1, 1], [1, 1], [4, 5]], 20_000)[0].std(axis=0)
    np.testing.assert_allclose(spread, 0.35 * 5 / np.sqrt(2), rtol=0.03)
    assert (children([[1, 2]] * 3) == [1, 2]).all()


def test_redrawn_broods_follow_the_law_conditioned_on_the_box():
    parents = np.float32([[0.0, 0.1], [0.4, 0.0], [0.9, 0.9]])
    families = np.repeat(parents[:, None], 400, axis=1)
    space = Bounded([0, 0], [1, 1], repair="resample")
    redrawn = np.asarray(breed(UNDX(), space, jax.random.key(1), families, 20)).reshape(-1, 2)
    free = children(parents, 40_000)[0]
    inside = free[((free >= 0) & (free <= 1)).all(axis=1)]
    assert len(np.unique(redrawn, axis=0)) == len(redrawn)
    for gene in (0, 1):
        assert stats.ks_2samp(redrawn[:, gene], inside[:, gene]).pvalue > 1e-3


def test_opposite_siblings_are_neighbours_in_a_brood():
    # MGG solves Step half as often if they are not.
    parents = np.float32([[[0, 0]], [[2, 2]], [[0, 1]]])
    brood = breed(UNDX(), Bounded([-99, -99], 99), KEY, parents, 6)
    np.testing.assert_allclose(brood[::2] + brood[1::2], 2, atol=1e-5)
