import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxga._kernels import random
from jaxga._kernels.shuffle import shuffled
from jaxga._runtime.versions import enable_x64

KEY = jax.random.key(0)
ONES = 0xFFFFFFFF


@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [  # The known answers of Random123 for Threefry-2x32-13.
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((ONES, ONES), (ONES, ONES), (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_threefry_gives_the_published_answers(counter, key, answer):
    words = random.threefry(np.array(key, np.uint32), *np.array(counter, np.uint32))
    assert tuple(map(int, words)) == answer


def test_twenty_rounds_are_the_generator_of_jax():
    key, counter = np.array([[1, 2], [3, 4]], np.uint32)
    assert np.array_equal(random.threefry(key, *counter, rounds=20), threefry_2x32(key, counter))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_uniforms_and_normals_have_their_laws(dtype):
    with enable_x64():
        u = np.asarray(random.uniform(KEY, (200_001,), dtype))
        z = np.asarray(random.normal(KEY, (200_001,), dtype))
    assert u.dtype == z.dtype == dtype
    assert stats.kstest(u, "uniform").pvalue > 1e-3
    assert stats.kstest(z, "norm").pvalue > 1e-3
    pairs = np.histogram2d(u[:-1:2], u[1::2], bins=30)[0]
    assert stats.chisquare(pairs.ravel()).pvalue > 1e-3


def test_extreme_words_stay_strictly_inside_the_unit_interval():
    low, high = random._unit(jnp.array([0, ONES], np.uint32))
    assert 0 < low < high < 1


def test_the_normal_quantile_is_accurate_and_finite():
    tail = np.geomspace(2.0**-24, 0.5, 5000).astype(np.float32)
    u = np.concatenate([tail, 1 - tail])
    np.testing.assert_allclose(
        random.normal_quantile(u), stats.norm.ppf(u.astype(float)), atol=3e-4
    )
    assert np.isfinite(random.normal_quantile(np.float32([0, 1]))).all()


def test_sparse_normals_have_the_rate_and_the_law():
    z = np.asarray(random.sparse_normal(KEY, (200_000,), 0.1))
    assert stats.binomtest(np.count_nonzero(z), len(z), 0.1).pvalue > 1e-3
    assert stats.kstest(z[z != 0], "norm").pvalue > 1e-3


def test_the_two_sparse_normals_of_a_block_are_independent():
    first, second = np.asarray(random.sparse_normal(KEY, (2, 100_000), 0.3))
    edges = [-9, -1, -1e-30, 1e-30, 1, 9]
    assert stats.chi2_contingency(np.histogram2d(first, second, [edges] * 2)[0]).pvalue > 1e-3


def test_each_lane_keeps_its_own_rate_from_never_to_always():
    draw = jax.vmap(lambda rate: random.sparse_normal(KEY, (3, 3333), rate))
    assert np.count_nonzero(draw(jnp.array([0.0, 1.0])), axis=(1, 2)).tolist() == [0, 9999]
    assert not draw(jnp.zeros(2)).any()


def test_streams_of_neighbouring_seeds_steps_and_splits_are_unrelated():
    keys = [jax.random.key(1), KEY, *random.split(KEY, 3), *random.split(KEY, 3, step=1)]
    streams = np.array([random.uniform(key, (20_000,)) for key in keys])
    assert np.abs(np.corrcoef(streams) - np.eye(len(keys))).max() < 0.03


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg", "philox4x32"])
def test_any_kind_of_key_works(impl):
    try:
        jax.random.key(0, impl=impl)
    except ValueError:
        pytest.skip(f"JAX {jax.__version__} has no {impl} keys")
    one, two = (random.uniform(jax.random.key(seed, impl=impl), (8,)) for seed in (0, 1))
    assert len({*one.tolist(), *two.tolist()}) == 16


def test_a_raw_key_equals_its_typed_form():
    assert np.array_equal(random.bits(jax.random.PRNGKey(0), (4,)), random.bits(KEY, (4,)))


def test_a_seed_or_a_batch_in_place_of_a_key_is_refused():
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        random.split(0)
    with pytest.raises(ValueError, match="run_trials"):
        random.split(jax.random.split(KEY))


@pytest.mark.parametrize("size", [2, 7, 33, 47, 100])
def test_shuffles_are_permutations_with_uniform_neighbours(size):
    keys = jax.random.split(KEY, 30_000)
    orders = np.asarray(jax.jit(jax.vmap(lambda k: shuffled(k, size, np.arange(size))))(keys))
    assert (np.sort(orders) == np.arange(size)).all()
    for first in (0, size - 2):
        counts = np.zeros((size, size))
        np.add.at(counts, (orders[:, first], orders[:, first + 1]), 1)
        assert stats.chisquare(counts[~np.eye(size, dtype=bool)]).pvalue > 1e-4
