"""How many points a step of `minimize` holds."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxga

BOX = [(-5, 5)] * 3


def first_batch(**settings):
    """The calls of the first step."""
    return jaxga.minimize(lambda x: x @ x, BOX, seed=0, callback=lambda _: True, **settings).nfev


@pytest.mark.slow_unless("mgg", "dpmbga")
@pytest.mark.parametrize(
    "method",
    ["auto", "chc", "mgg", "emgg", "dpmbga", "bes", "ga", "jgg", "g3", "de", "es", "openes"],
)
def test_batch_size_sets_the_width_of_every_method(method):
    def f(x):
        sizes.append(len(x))
        raise InterruptedError

    sizes = []
    with contextlib.suppress(InterruptedError):
        jaxga.minimize(f, BOX, method=method, batch_size=96, vectorized=True, jit=False)
    assert sizes == [96]


def test_the_width_rises_to_the_workers_only_if_they_outnumber_it(tmp_path):
    with ThreadPoolExecutor(4) as few, ThreadPoolExecutor(70) as many:
        assert first_batch(method="mgg", workers=few) == first_batch(method="mgg") == 50
        path = tmp_path / "run.npz"
        assert first_batch(method="mgg", workers=many, checkpoint=path) == 70
        assert first_batch(method="mgg", workers=few, checkpoint=path) == 140


def test_batch_size_with_a_method_of_ones_own_is_refused():
    with pytest.raises(ValueError, match="set the width in your own function"):
        jaxga.minimize(np.sum, BOX, method=jaxga.MGG, batch_size=8)
