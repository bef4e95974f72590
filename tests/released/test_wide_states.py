"""The second release's `Portfolio` states have no mean, and take turns however wide they are."""

import pickle

import jax
import pytest

import jaxga

from .make_fixtures import SECOND, objective


@pytest.mark.slow
@pytest.mark.parametrize("release", [SECOND])
def test_a_wide_state_goes_on_without_being_restored(released):
    algo, result = pickle.loads((released / "Wide.pickle").read_bytes())
    budget = int(result.nfev) + 60 * algo.batch_size
    more = jaxga.run(
        algo, key=jax.random.key(1), max_evals=budget, state=result.state, **objective("Wide")
    )
    assert more.nit > result.nit
    assert more.fun <= min(result.fun, 1e-4)
