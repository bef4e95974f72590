"""Linear, line, SBX, fuzzy and simplex crossover, each against its analytic distribution."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxga
from jaxga._runtime.versions import enable_x64
from jaxga.algorithms.mating import breed
from jaxga.crossover import SBX, SPX, Fuzzy, Line, Linear

KEY = jax.random.key(0)
N = 40_000
ALL = [Line(0.25), Linear(), SBX(2), SBX(2, bounded=True), Fuzzy(), SPX()]

call = jax.jit(lambda crossover, parents: crossover(KEY, parents))
on_space = jax.jit(lambda crossover, space, parents: breed(crossover, space, KEY, parents, 2))


def repeated(*parents):
    return np.repeat(np.array(parents, np.float32)[:, None], N, axis=1)


def children(crossover, *parents):
    return np.asarray(call(crossover, repeated(*parents)), float)


def follows(samples, cdf):
    return stats.kstest(samples, cdf).pvalue > 1e-3


def spread_cdf(beta, eta):
    return np.where(beta <= 1, beta ** (eta + 1) / 2, 1 - np.maximum(beta, 1.0) ** -(eta + 1) / 2)


@pytest.mark.parametrize("alpha", [0, 0.25])
def test_line_is_uniform_along_the_line(alpha):
    (child,) = children(Line(alpha), [1, 2], [3, -2])
    share = (child[:, 0] - 1) / 2
    assert follows(share, stats.uniform(-alpha, 1 + 2 * alpha).cdf)
    np.testing.assert_allclose(child[:, 1], 2 - 4 * share, atol=1e-5)


def test_linear_gives_its_three_children_in_a_fair_order():
    litter = children(Linear(), [0, 4], [2, 0])
    assert (np.sort(litter[..., 0], axis=0).T == [-1, 1, 3]).all()
    assert (litter[..., 1] == 4 - 2 * litter[..., 0]).all()
    assert stats.chisquare(np.unique(litter[0, :, 0], return_counts=True)[1]).pvalue > 1e-3


@pytest.mark.parametrize("eta", [0, 2, 15])
def test_sbx_spread_factor(eta):
    one, two = children(SBX(eta), [-1, 3], [1, -3])
    assert (one == -two).all()
    assert follows(abs(one[:, 0]), lambda beta: spread_cdf(beta, eta))
    assert follows(abs(one[:, 1]) / 3, lambda beta: spread_cdf(beta, eta))
    # Each gene takes its side by its own fair coin.
    quadrants = np.bincount(2 * (one[:, 0] > 0) + (one[:, 1] > 0))
    assert stats.chisquare(quadrants).pvalue > 1e-3


def test_sbx_shares_between_and_beyond_the_parents():
    genes = children(SBX(2), [0, 0], [1, 1])
    assert np.mean((genes > 0) & (genes < 1)) == pytest.approx(1 / 2, abs=0.007)
    assert np.mean((genes < -0.5) | (genes > 1.5)) == pytest.approx(1 / 16, abs=0.004)


def test_bounded_sbx_is_cut_at_each_wall_but_not_at_a_seam():
    space = jaxga.spaces.Bounded([-1.2, -1e3], [2, 1e3], periodic=[False, True])
    litter = np.asarray(on_space(SBX(1, bounded=True), space, repeated([-1, -1], [1, 1])), float)
    low, high = -litter[..., 0].min(axis=0), litter[..., 0].max(axis=0)
    assert follows(low, lambda beta: spread_cdf(beta, 1) / spread_cdf(1.2, 1))
    assert follows(high, lambda beta: spread_cdf(beta, 1) / spread_cdf(2, 1))
    assert follows(abs(litter[0, :, 1]), lambda beta: spread_cdf(beta, 1))
    assert np.mean(litter[0, :, 0] > 0) == pytest.approx(0.5, abs=0.01)


def test_bounded_sbx_with_parents_on_the_walls():
    space = jaxga.spaces.Bounded([-1, -1], [1, 1], periodic=[False, True])
    litter = np.asarray(on_space(SBX(2, bounded=True), space, repeated([-1, 0], [1, 0])), float)
    assert follows(abs(litter[0, :, 0]), lambda beta: beta**3)


@pytest.mark.parametrize("d", [0.3, 1.095])
def test_fuzzy_is_a_triangle_around_each_parent(d):
    triangle = stats.triang(0.5, -2 * d, 4 * d).cdf
    for child in children(Fuzzy(d), [1, 0], [3, 0]):
        assert follows(child[:, 0], lambda z: (triangle(z - 1) + triangle(z - 3)) / 2)


def test_spx_is_uniform_in_the_enlarged_simplex():
    corners = np.array([[0, 0], [3, 1], [1, 2]])
    (child,) = children(SPX(1.5), *corners)
    enlarged = corners.mean(axis=0) + 1.5 * (corners - corners.mean(axis=0))
    weights = np.linalg.solve(np.vstack([enlarged.T, np.ones(3)]), np.vstack([child.T, np.ones(N)]))
    assert weights.min() > -1e-5
    assert all(follows(weight, stats.beta(1, 2).cdf) for weight in weights)


def test_spx_keeps_the_mean_and_covariance_by_default():
    corners = np.random.default_rng(0).normal(size=(5, 4))
    (child,) = children(SPX(), *corners)
    np.testing.assert_allclose(child.mean(axis=0), corners.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(np.cov(child.T), np.cov(corners.T, bias=True), atol=0.03)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_identical_parents_of_one_variable_give_themselves(dtype):
    parents = np.full((2, 8, 1), 0.7, dtype)
    with enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        litters = jax.jit(lambda ops: [crossover(KEY, parents) for crossover in ops])(ALL)
    for litter in map(np.asarray, litters):
        assert litter.dtype == dtype
        assert (litter == parents[0]).all()


@pytest.mark.parametrize("crossover", ALL, ids=repr)
@pytest.mark.parametrize("model", [jaxga.CHC, jaxga.MGG, jaxga.EMGG, jaxga.GA])
def test_every_generation_model_takes_it(model, crossover):
    space = jaxga.spaces.Torus([0, 1, 2], [1, 1, 5], integrality=[False, False, True])
    setting = {"crossovers": [crossover]} if model is jaxga.EMGG else {"crossover": crossover}
    algo = model(space, population_size=7, **setting)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        genes, _ = jax.eval_shape(lambda: algo.offspring(KEY, algo.start(KEY)))
    assert (genes.shape, genes.dtype) == ((algo.batch_size, 3), np.float32)


@pytest.mark.parametrize(
    ("kind", "name"), [(Line, "alpha"), (SBX, "eta"), (Fuzzy, "d"), (SPX, "expansion")]
)
def test_a_negative_setting_is_refused(kind, name):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        kind(-1)
