import jax
import numpy as np
import pytest

from jaxga.selection import MuCommaLambda, MuPlusLambda

KEY = jax.random.key(0)

survive = jax.jit(jax.vmap(lambda rule, old, new: rule(KEY, old, new), (None, 0, 0)))


@pytest.mark.parametrize(
    ("rule", "brood"),
    [(MuPlusLambda(), 2), (MuPlusLambda(), 11), (MuCommaLambda(), 5), (MuCommaLambda(), 11)],
)
def test_the_best_survive_once_each(rule, brood):
    values = np.array([-np.inf, -2, -0.5, 0, 1, 3, np.inf, np.nan], np.float32)
    pool = np.random.default_rng(0).choice(values, (300, 5 + brood))
    chosen = np.asarray(survive(rule, pool[:, :5], pool[:, 5:]))
    first = 5 if isinstance(rule, MuCommaLambda) else 0
    pool = np.where(np.isnan(pool), np.inf, pool)
    assert chosen.min() >= first
    assert all(len(set(row)) == 5 for row in chosen)
    assert (np.sort(np.take_along_axis(pool, chosen, 1)) == np.sort(pool[:, first:])[:, :5]).all()


def test_members_win_ties():
    flat = np.zeros((300, 7), np.float32)
    assert (np.asarray(survive(MuPlusLambda(), flat[:, :5], flat[:, 5:])) == np.arange(5)).all()


def test_comma_needs_enough_children():
    with pytest.raises(ValueError, match="raise children"):
        MuCommaLambda()(KEY, [1.0, 2.0], [0.0])
