import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import xlogy

from jaxga.algorithms.mating import breed
from jaxga.crossover import BLX, UNDX, Box, Uniform
from jaxga.crossover._base import as_crossover
from jaxga.spaces import Bounded, Quotient, Torus

KEY = jax.random.key(0)
COUNT = 50_000


def children_of_uniform_parents(crossover, space):
    count = crossover.parent_count(space.dim)
    parents = space.sample(jax.random.key(1), count * COUNT).reshape(count, COUNT, -1)
    return np.asarray(
        space.decode(jax.jit(breed, static_argnums=4)(crossover, space, KEY, parents, 1))[0]
    )


def test_box_crossover_has_the_papers_density():
    z = children_of_uniform_parents(Box(), Bounded([0], [1]))[:, 0]
    fine = (np.arange(4000) + 0.5) / 4000
    expected = (-2 * (xlogy(fine, fine) + xlogy(1 - fine, 1 - fine))).reshape(40, -1).sum(axis=1)
    counts = np.histogram(z, 40, (0, 1))[0]
    assert stats.chisquare(counts, COUNT * expected / expected.sum()).pvalue > 1e-3


@pytest.mark.parametrize("crossover", [Box(), BLX(), UNDX()], ids=lambda c: type(c).__name__)
def test_gluing_removes_the_bias_that_a_box_has(crossover):
    def p_uniform(space):
        x = children_of_uniform_parents(crossover, space)
        return stats.chisquare(np.histogram2d(*x.T, 12, [(0, 1), (0, 3)])[0].ravel()).pvalue

    assert p_uniform(Quotient([0, 0], [1, 3])) > 1e-3
    assert p_uniform(Torus([0, 0], [1, 3])) > 1e-3
    assert p_uniform(Bounded([0, 0], [1, 3], repair="resample")) < 1e-12


def test_blx_is_uniform_on_the_widened_interval():
    z = BLX(0.25)(KEY, np.repeat([[[3.0]], [[1.0]]], COUNT, axis=1)).ravel()
    assert stats.kstest(z, stats.uniform(0.5, 3).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("bounded", "repair"), [(True, "clip"), (False, "resample")])
def test_cutting_the_interval_equals_redrawing(bounded, repair):
    parents = np.float32([[[0.0] * 30], [[0.4] * 30]])
    z = breed(BLX(bounded=bounded), Bounded([0] * 30, 1, repair=repair), KEY, parents, 1000)
    assert stats.kstest(z.ravel(), stats.uniform(0, 0.6).cdf).pvalue > 1e-3


def test_redrawing_that_cannot_succeed_ends_and_clips():
    hopeless = as_crossover(lambda key, parents: parents[0] + 5)
    z = breed(hopeless, Bounded([0], [1], repair="resample"), KEY, np.zeros((2, 1, 1), "f"), 3)
    assert (z == 1).all()


def test_uniform_crossover_deals_each_gene_by_a_fair_coin():
    one, two = np.asarray(Uniform()(KEY, np.stack([np.zeros((COUNT, 3)), np.ones((COUNT, 3))])))
    assert np.array_equal(one, 1 - two)
    patterns = np.bincount((one @ [1, 2, 4]).astype(int), minlength=8)
    assert stats.chisquare(patterns).pvalue > 1e-3


def test_wrong_shapes_are_explained():
    with pytest.raises(ValueError, match=r"shape \(3, \.\.\., dim\), got \(2, 4\)"):
        UNDX()(KEY, np.zeros((2, 4)))
    with pytest.raises(ValueError, match="must return shape"):
        as_crossover(lambda key, parents: parents.sum())(KEY, np.zeros((2, 4)))
    with pytest.raises(TypeError, match=r"call it, as Box\(\)"):
        as_crossover(Box)


def test_an_even_grid_is_unbiased_on_the_quotient_space():
    x = children_of_uniform_parents(Box(), Quotient([0], [3], integrality=True))
    assert stats.chisquare(np.bincount(x[:, 0].astype(int))).pvalue > 1e-3
