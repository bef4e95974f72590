"""Principal axes by Jacobi sweeps, against LAPACK's."""

import jax
import numpy as np
import pytest

from jaxga._kernels.eigen import MOST_CORRELATION, _partners, principal_axes

SIZE, COUNT = 9, 4
YES = np.ones(COUNT, bool)
refit = jax.jit(jax.vmap(principal_axes))


def covariances(points):
    return np.float32(points.swapaxes(1, 2) @ points / points.shape[1])


def cloud(rng, count=100):
    """Points whose spread differs tenfold between directions that are not the variables'."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
    return rng.normal(size=(COUNT, count, SIZE)) * np.logspace(0, 1, SIZE) @ turn


def correlation(matrices, axes):
    turned = np.float64(axes).swapaxes(1, 2) @ matrices @ axes
    spreads = np.sqrt(np.einsum("kii->ki", turned))
    return np.abs(turned / spreads[:, None] / spreads[..., None] - np.eye(SIZE)).max((1, 2))


@pytest.mark.parametrize("size", [8, 9, 32])
def test_every_pair_of_axes_meets_once_in_a_sweep(size):
    partners = _partners(size)
    assert (np.take_along_axis(partners, partners, 1) == np.arange(size)).all()
    for own, met in enumerate(partners.T):
        assert sorted(met[met != own]) == [other for other in range(size) if other != own]


def test_axes_follow_a_changing_cloud_and_stay_orthonormal():
    rng = np.random.default_rng(1)
    points, left = cloud(rng), []
    axes = np.linalg.eigh(covariances(points))[1]
    for _ in range(3000):
        points = np.concatenate([points[:, 8:], cloud(rng, 8)], axis=1)
        axes = np.asarray(refit(covariances(points), axes, YES, YES))
        left.append(correlation(covariances(points), axes))
        assert np.abs(axes.swapaxes(1, 2) @ axes - np.eye(SIZE)).max() < 5e-5
    assert np.max(left) <= MOST_CORRELATION
    assert 1e-4 < np.median(left) < 0.03  # LAPACK would leave less, and no sweep would leave 0.15.


def test_repeated_sweeps_reach_the_eigenvectors():
    matrices = covariances(cloud(np.random.default_rng(2)))
    axes = np.linalg.eigh(covariances(cloud(np.random.default_rng(3), 1000)))[1]
    for _ in range(5):
        axes = refit(matrices, axes, YES, YES)
    overlaps = np.abs(np.linalg.eigh(matrices)[1].swapaxes(1, 2) @ np.asarray(axes))
    np.testing.assert_allclose(overlaps.max(axis=1), 1, atol=1e-4)


def test_each_matrix_is_kept_swept_or_solved_whatever_the_others_need():
    rng = np.random.default_rng(4)
    points = cloud(rng)
    old = np.linalg.eigh(covariances(points[:, 8:]))[1]
    old[2] = np.eye(SIZE)  # Too far for one sweep.
    arguments = covariances(points), old, np.arange(COUNT) > 0, np.arange(COUNT) < 3
    axes = np.asarray(refit(*arguments))
    np.testing.assert_array_equal(axes[0], old[0])
    swept, *solved = correlation(arguments[0], axes)[1:]
    assert max(solved) < 1e-4 < swept < 0.03
    nested = jax.vmap(jax.vmap(principal_axes))
    apart = jax.jit(nested)(*(x.reshape(2, 2, *x.shape[1:])[::-1] for x in arguments))
    np.testing.assert_allclose(apart[::-1].reshape(axes.shape), axes, atol=1e-5)


def test_singular_matrices_give_orthonormal_axes():
    lines = np.random.default_rng(5).normal(size=(COUNT, 2, SIZE)) * (np.arange(SIZE) > 2)
    matrices = covariances(lines) * np.float32([1, 1e-20, 1e-36, 0])[:, None, None]
    axes = np.asarray(refit(matrices, np.float32([np.eye(SIZE)] * COUNT), YES, YES))
    assert np.abs(axes.swapaxes(1, 2) @ axes - np.eye(SIZE)).max() < 1e-5
    turned = axes[0].T @ matrices[0] @ axes[0]
    assert np.sort(np.diag(turned))[-3] < 1e-5
