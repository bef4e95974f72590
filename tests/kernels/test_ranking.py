import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from jaxga._kernels.ranking import NO_ROW, family_rows, truncation_rows
from jaxga._runtime.versions import enable_x64

VALUES = st.sampled_from(
    [-np.inf, -(2.0**100), -1.0, -0.0, 0.0, 2.0**-100, 1.0, 2.0, np.inf]
) | st.integers(-9, 9)
truncate = jax.jit(truncation_rows)


@pytest.mark.parametrize(
    ("size", "brood", "dtype"), [(2, 1, np.float32), (70, 35, np.float32), (5, 9, np.float64)]
)
@given(data=st.data())
def test_truncation_keeps_what_a_stable_sort_keeps(size, brood, dtype, data):
    pool = data.draw(arrays(dtype, size + brood, elements=VALUES))
    with enable_x64(dtype == np.float64):
        rows = np.asarray(truncate(pool[:size], pool[size:]))
    entering = rows != NO_ROW
    after = pool[:size].copy()
    after[rows[entering]] = pool[size:][entering]
    kept = np.argsort(pool, kind="stable")[:size]
    assert np.array_equal(np.sort(after), pool[kept])
    assert entering.sum() == (kept >= size).sum()


@pytest.mark.parametrize(
    ("family", "ranking"),
    [([3, 0, 4, 1, 2], [1, 3, 4, 0, 2]), ([3, 2, 4, 1, 0], [4, 3, 1, 0, 2]), ([1] * 5, range(5))],
)
def test_a_family_keeps_its_best_and_one_other_with_linear_rank_odds(family, ranking):
    count, (best, *others) = 20_000, ranking
    fitness = np.repeat(np.float32(family)[:, None], count, axis=1)
    pairs = np.repeat(np.int32([[0], [1]]), count, axis=1)
    rows = np.asarray(jax.jit(family_rows)(jax.random.key(0), pairs, fitness[3:], fitness[:3]))
    parents_stay = [(rows != row).all(axis=0) for row in (0, 1)]
    alive = np.concatenate([rows != NO_ROW, parents_stay])
    assert (alive.sum(axis=0) == 2).all()
    assert alive[best].all()
    odds = np.array([4, 3, 2, 1]) / 10
    assert stats.chisquare(alive[others].sum(axis=1), count * odds).pvalue > 1e-3
