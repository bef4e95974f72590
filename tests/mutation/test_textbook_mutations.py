"""The textbook mutations, each against its analytic distribution."""

import jax
import numpy as np
import optax
import pytest
from scipy import stats

from jaxga._runtime.versions import enable_x64
from jaxga.algorithms.mating import mutate
from jaxga.mutation import Boundary, Context, Gaussian, LocalUniform, NonUniform, Polynomial, Random
from jaxga.spaces import Bounded, Extended, Mirrored, Quotient, Torus

KEY = jax.random.key(0)
LOWER, START, UPPER = -2.0, 1.0, 8.0
GENES = np.full((20_000, 4), START, np.float32)


@jax.jit
def apply(mutation, genes, generation=0):
    lower, upper = (np.full((1, genes.shape[1]), end, genes.dtype) for end in (LOWER, UPPER))
    context = Context(lower, upper, upper - lower, genes, generation, (lower, upper))
    return mutation(KEY, genes, context)


def polynomial_cdf(z, eta):
    delta = (z - START) / (UPPER - LOWER)
    tail = (1 - abs(delta)) ** (eta + 1) / 2
    return np.where(delta < 0, tail, 1 - tail)


def non_uniform_cdf(z, power):
    way = np.where(z < START, (START - z) / (START - LOWER), (z - START) / (UPPER - START))
    tail = (1 - way) ** (1 / power) / 2
    return np.where(z < START, tail, 1 - tail)


@pytest.mark.parametrize(
    ("mutation", "cdf"),
    [
        (Random(), stats.uniform(LOWER, 10).cdf),
        (LocalUniform(0.2), stats.uniform(START - 1, 2).cdf),
        (Gaussian(0.05), stats.norm(START, 0.5).cdf),
        (Polynomial(20), lambda z: polynomial_cdf(z, 20)),
        (Polynomial(1), lambda z: polynomial_cdf(z, 1)),
        (NonUniform(1000, 2), lambda z: non_uniform_cdf(z, 0.9**2)),
        (NonUniform(200, 3), lambda z: non_uniform_cdf(z, 0.5**3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_one_gene_in_n_follows_the_law(mutation, cdf):
    genes = np.asarray(apply(mutation, GENES, 100), float)
    changed = genes != START
    assert stats.binomtest(changed.sum(), changed.size, 1 / 4).pvalue > 1e-3
    assert abs(np.corrcoef(changed.T)[np.triu_indices(4, 1)]).max() < 0.03
    assert stats.kstest(genes[changed], cdf).pvalue > 1e-3


@pytest.mark.parametrize("generation", [200, 10**9])
@pytest.mark.parametrize("b", [0, 5])
def test_non_uniform_stops_after_its_last_generation(b, generation):
    assert (apply(NonUniform(200, b), GENES, generation) == GENES).all()


def test_rates_take_numbers_and_schedules():
    def share(rate, generation=0):
        return np.mean(np.asarray(apply(Random(rate=rate), GENES, generation)) != START)

    assert (share(0), share(1)) == (0, 1)
    assert share(0.01) == pytest.approx(0.01, abs=0.0015)
    assert share(optax.linear_schedule(1.0, 0.0, 100), 25) == pytest.approx(0.75, abs=0.006)


@pytest.mark.parametrize("kind", [Bounded, Mirrored, Torus, Quotient, Extended])
def test_boundary_reaches_the_users_bounds_on_every_space(kind):
    def points(space):
        return space.decode(mutate((Boundary(rate=1),), space, KEY[None], GENES, GENES, 0))

    space = kind([LOWER] * 4, UPPER, integrality=[False, False, False, True])
    values, counts = np.unique(jax.jit(points)(space), return_counts=True)
    assert values.tolist() == [LOWER, UPPER]
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_strict_promotion_and_one_variable(dtype):
    mutations = [Random(), Boundary(), LocalUniform(), NonUniform(9), Polynomial(), Gaussian()]
    genes = np.full((8, 1), START, dtype)
    with enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        results = jax.jit(lambda ops: [apply(op, genes, np.int32(1)) for op in ops])(mutations)
    for result in map(np.asarray, results):
        assert result.dtype == dtype
        assert (np.isfinite(result) & (result != START)).all()


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: Random(rate=1.5), "rate"),
        (lambda: LocalUniform(-1), "delta"),
        (lambda: NonUniform(0), "generations"),
        (lambda: NonUniform(10, -1), "b"),
        (lambda: Polynomial(np.nan), "eta"),
        (lambda: Gaussian(-0.1), "sigma"),
    ],
)
def test_a_wrong_setting_is_refused(build, name):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        build()
