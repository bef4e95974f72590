import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxga
from jaxga.spaces import Extended

KEY = jax.random.key(0)
LOWER, UPPER = np.array([-1.0, 0, 2, -3]), np.array([1.0, 4, 3, 1])
STRIP = 0.5 * (UPPER - LOWER)
BATCHES = arrays(float, (5, 4), elements=st.integers(0, 255).map(lambda k: k / 256))


def tangled(x):
    return x[0] * x[1] ** 2 + (x[2] - x[3]) ** 2 * x[0] + x.prod()


def recursion(f, x, k):
    """The paper's definition of f_k."""
    if k == 0:
        return f(x)
    i = k - 1
    if x[i] <= UPPER[i]:
        return recursion(f, x, i)
    t, gene = (x[i] - UPPER[i]) / STRIP[i], np.arange(4) == i
    at_lower, at_upper = (recursion(f, np.where(gene, edge, x), i) for edge in (LOWER, UPPER))
    return t * at_lower + (1 - t) * at_upper


def space(interpolation="multilinear"):
    return Extended(LOWER, UPPER, extension=0.5, interpolation=interpolation)


def genes_at(shares):
    return np.float32(LOWER + shares * (UPPER + STRIP - LOWER))


score = jax.jit(
    lambda space, f, genes, budget=None: space.score(f, KEY, genes, budget), static_argnums=1
)


@given(BATCHES)
def test_the_blend_is_the_papers_recursion_and_the_best_is_real(shares):
    genes = genes_at(shares)
    scores = jax.device_get(score(space(), tangled, genes))
    np.testing.assert_allclose(scores.fitness, [recursion(tangled, x, 4) for x in genes], atol=1e-4)
    assert scores.calls == (2 ** (genes > UPPER).sum(axis=1)).sum()
    assert ((scores.best_x >= LOWER) & (scores.best_x <= UPPER)).all()
    assert scores.best_fitness == pytest.approx(tangled(scores.best_x), abs=1e-4)
    assert scores.best_fitness <= scores.fitness.min() + 1e-4


@pytest.mark.parametrize("interpolation", ["multilinear", "simplex"])
@given(shares=BATCHES, gene=st.integers(0, 3))
def test_the_blend_is_continuous_across_the_seam_and_the_wall(interpolation, shares, gene):
    def at(value):
        genes = genes_at(shares)
        genes[:, gene] = value
        return score(space(interpolation), tangled, genes).fitness

    top = (UPPER + STRIP)[gene]
    np.testing.assert_allclose(at(top - 1e-5), at(LOWER[gene]), atol=1e-2)
    np.testing.assert_allclose(at(top), at(LOWER[gene]), atol=1e-4)
    np.testing.assert_allclose(at(UPPER[gene] + 1e-5), at(UPPER[gene]), atol=1e-2)


def bowl(x):
    return jnp.sum(bowl_terms(x))


def bowl_terms(x):
    return (x - 0.5) ** 2 * jnp.arange(1, 5)


SEPARABLE_BOWL = jaxga.Separable(bowl_terms)


@given(BATCHES)
def test_all_three_forms_agree_on_a_sum_of_terms(shares):
    genes = genes_at(shares)
    exact, fast = score(space(), bowl, genes), score(space(), SEPARABLE_BOWL, genes)
    simplex = score(space("simplex"), bowl, genes)
    np.testing.assert_allclose(fast.fitness, exact.fitness, rtol=1e-5)
    np.testing.assert_allclose(simplex.fitness, exact.fitness, rtol=1e-5)
    np.testing.assert_allclose(
        [fast.best_fitness, bowl(fast.best_x)], exact.best_fitness, rtol=1e-5
    )
    assert simplex.calls == (1 + (genes > UPPER).sum(axis=1)).sum()
    assert fast.calls == len(genes) + 1


def test_a_budget_cuts_the_queue_and_unfinished_candidates_rank_last():
    scores = score(space(), tangled, genes_at(np.full((5, 4), 0.75)), 40)
    assert scores.calls == 40
    assert np.isfinite(scores.fitness).tolist() == [True, True, False, False, False]


def test_two_to_the_hundred_corners_wrap_no_counter():
    genes = np.float32([[0.5] * 100] + [[1.05] * 100] * 4)
    scores = score(Extended([0] * 100, 1), jnp.sum, genes, 23)
    assert scores.calls == 23
    assert scores.fitness.tolist() == [50] + [np.inf] * 4


def test_ask_points_to_step():
    algo = jaxga.CHC(space())
    with pytest.raises(TypeError, match=r"algo\.step"):
        algo.ask(KEY, algo.init(KEY))
