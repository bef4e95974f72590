"""PCX, UNDX-m and CMX against their definitions."""

import jax
import numpy as np
import pytest

import jaxga
from jaxga._runtime.versions import enable_x64
from jaxga.algorithms.mating import breed
from jaxga.crossover import BLX, CMX, PCX, SBX, SPX, UNDX, Box, UNDXm
from jaxga.spaces import Bounded, Extended, Mirrored, Quotient, Torus

KEY = jax.random.key(0)
RELATIVES = pytest.mark.parametrize(
    "crossover", [PCX(), UNDXm(), CMX()], ids=["pcx", "undxm", "cmx"]
)
cross = jax.jit(lambda crossover, parents: crossover(KEY, parents))
brood = jax.jit(breed, static_argnums=4)


def children(crossover, parents, count=40_000):
    return np.asarray(cross(crossover, np.repeat(np.float32(parents)[:, None], count, axis=1)))


def assert_moments(samples, mean, covariance):
    """Both must lie within five standard errors of those of as many normal samples."""
    variance, count = np.diag(covariance), len(samples)
    assert (abs(samples.mean(axis=0) - mean) < 5 * np.sqrt(variance / count)).all()
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert (abs(np.cov(samples.T) - covariance) < 5 * error).all()


def projection_off(vectors):
    return np.eye(vectors.shape[1]) - np.linalg.pinv(vectors) @ vectors


@pytest.mark.parametrize("count", [3, 5])
def test_pcx_follows_the_theory(count):
    parents = np.random.default_rng(0).normal(size=(count, 5))
    d = parents.mean(axis=0) - parents[0]
    across = projection_off(d[None])
    distance = np.linalg.norm((parents[1:] - parents[0]) @ across, axis=1).mean()
    (samples,) = children(PCX(0.7, 0.2, n_parents=count), parents)
    assert_moments(samples, parents[0], 0.7**2 * np.outer(d, d) + (0.2 * distance) ** 2 * across)


@pytest.mark.parametrize(("m", "n"), [(1, 4), (3, 5), (3, 2)])
def test_undxm_follows_the_theory(m, n):
    parents = np.random.default_rng(0).normal(size=(m + 2, n))
    centroid = parents[:-1].mean(axis=0)
    d = parents[:m] - centroid
    covariance = 0.8**2 * d.T @ d / m
    if m < n:
        distance = np.linalg.norm((parents[-1] - centroid) @ projection_off(d))
        deviation = 0.9 * np.sqrt(3 * (m + 1) / (2 * (m + 2) * (n - m)))
        covariance += (distance * deviation) ** 2 * projection_off(d)
    assert_moments(children(UNDXm(m, 0.8, 0.9), parents)[0], centroid, covariance)


def test_cmx_follows_the_theory():
    parents = np.random.default_rng(0).normal(size=(4, 3))
    centroid, samples = parents.mean(axis=0), children(CMX(BLX(0.5), n_parents=4), parents)
    # BLX-0.5 of g ± d is uniform on g ± 2d in each variable.
    for child, parent in zip(samples, parents, strict=True):
        assert_moments(child, centroid, np.diag((2 * (parent - centroid)) ** 2 / 3))
    assert abs(np.corrcoef(samples[:, :, 0]) - np.eye(4)).max() < 0.03


def test_cmx_takes_any_crossover_of_two_parents_and_no_other():
    parents, space = np.float32([[[0.0]], [[0.1]], [[1.0]]]), Bounded([0], [1], repair="clip")
    for inner in (BLX(bounded=True), SBX(bounded=True)):
        assert 0 < np.mean(brood(CMX(inner), space, KEY, parents, 300)) < 1
    assert (brood(CMX(BLX(bounded=True)), space, KEY, parents, 300) > 0).all()
    assert CMX(Box()).genewise
    assert not CMX(jaxga.crossover.Line()).genewise
    for inner in (UNDX(), SPX()):
        with pytest.raises(ValueError, match="must take two parents"):
            CMX(inner)


@RELATIVES
@pytest.mark.parametrize("dim", [1, 4])
def test_degenerate_parents_give_children_in_their_span(crossover, dim):
    count = crossover.parent_count(dim)
    assert (children(crossover, np.full((count, dim), 3.0), 50) == 3).all()
    for places in ([0, 1, 3, 7], [0, -1, 1, 2], [0, 0, 0, 1]):
        samples = children(crossover, np.outer(places[:count], np.ones(dim)), 50)
        assert np.isfinite(samples).all()
        # CMX draws genes one by one, and the last two cases leave the others without a line.
        if places[1] == 1 and not crossover.genewise:
            assert np.ptp(samples, axis=-1).max() < 1e-4 < samples.std()


def test_undxm_favours_no_variable_when_its_span_is_a_point():
    (samples,) = children(UNDXm(2), [[0, 0, 0, 0]] * 3 + [[1, 1, 1, 1]], 4000)
    np.testing.assert_allclose(samples.std(axis=0), samples.std(), rtol=0.1)


@RELATIVES
def test_units_and_pinned_variables_change_nothing(crossover):
    parents = np.random.default_rng(0).random((crossover.parent_count(4), 1, 4), np.float32)
    plain = brood(crossover, Bounded([-9] * 4, 9), KEY, parents, 20_000)[:, 0]
    units = np.float32([1, 1e-3, 1e4, 5, 0])
    padded = np.append(parents, parents[..., :1], axis=-1) * units
    scaled = brood(crossover, Bounded(-9 * units, 9 * units), KEY, padded, 60_000)[:, 0]
    assert (scaled[:, 4] == 0).all()
    scaled = np.asarray(scaled[:, :4]) / units[:4]
    np.testing.assert_allclose(np.cov(scaled.T), np.cov(plain.T), atol=0.05 * plain.var(0).max())


@RELATIVES
def test_the_bias_meter_passes_each_on_a_torus_and_not_in_a_box(crossover):
    bounds = [0] * 4, [1] * 4
    assert not jaxga.bias.of_crossover(crossover, Torus(*bounds), samples=50_000).biased
    assert jaxga.bias.of_crossover(crossover, Bounded(*bounds), samples=50_000).biased


@RELATIVES
@pytest.mark.slow
def test_each_traces_in_every_model_and_on_every_space(crossover):
    models = [
        (Bounded, lambda space: jaxga.CHC(space, crossover=crossover)),
        (Mirrored, lambda space: jaxga.MGG(space, crossover=crossover, families=2)),
        (Torus, lambda space: jaxga.GA(space, crossover=crossover)),
        (Quotient, lambda space: jaxga.EMGG(space, crossovers=[crossover, Box()])),
        (Extended, lambda space: jaxga.JGG(space, crossover=crossover)),
    ]
    with enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for kind, model in models:
            algo = model(kind([0] * 3, [1] * 3, dtype=np.float32))
            state = jax.eval_shape(algo.init, KEY)
            genes, _ = jax.eval_shape(algo.propose, KEY, state.search)
            assert (genes.shape, genes.dtype) == ((algo.batch_size, 3), np.float32)
