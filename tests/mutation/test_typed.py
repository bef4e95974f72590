import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

from jaxga.algorithms.mating import mutate
from jaxga.mutation import HarmonicDecay, TypeI, TypeII
from jaxga.spaces import Torus


@pytest.mark.parametrize(
    ("mutation", "generation", "rate", "deviation"),
    [
        (TypeI(), 99, 0.5, 0.3),
        (TypeI(), 100, 0.25, 0.3),
        (TypeII(), 350, 0.025, 1.0),
        (TypeII(optax.linear_schedule(1.0, 0.0, 10)), 4, 0.6, 1.0),
    ],
)
def test_rate_and_size(mutation, generation, rate, deviation):
    genes, space = jnp.zeros((50_000, 1)), Torus([-1], [1])
    keys = jax.random.split(jax.random.key(0), 1)
    moved = np.ravel(mutate((mutation,), space, keys, genes, genes + 0.3, jnp.int32(generation)))
    assert stats.binomtest(np.count_nonzero(moved), len(moved), rate).pvalue > 1e-3

    def wrapped_normal(z):  # The torus has period 4.
        law = stats.norm(0, deviation).cdf
        return sum(law(z + turn) - law(turn - 2) for turn in (-4, 0, 4))

    assert stats.kstest(moved[moved != 0], wrapped_normal).pvalue > 1e-3


def test_the_schedule_steps_exactly_on_its_periods():
    generations = np.arange(20_000)
    np.testing.assert_allclose(HarmonicDecay(1.0)(generations), 1 / (1 + generations // 100), 1e-6)


def test_a_rate_must_be_a_probability():
    with pytest.raises(ValueError, match=r"rate must be a finite number in \[0, 1\]"):
        TypeI(5)
