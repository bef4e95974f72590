"""`minimize` on two devices, beside arrays that the user placed and the user's own mesh."""

import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxga
from jaxga._search.hosted import stepper

SMALL = functools.partial(jaxga.MGG, population_size=8, children=4)
# On a grid, rounding cannot tell differently compiled programs apart.
search = functools.partial(
    jaxga.minimize, bounds=[(-50, 50)] * 2, integrality=True, method=SMALL, seed=0, max_evals=40
)


def f(x, data):
    return jnp.mean((x[0] - data) ** 2) + x[1] ** 2


def compare_placements():
    auto, explicit = (
        jax.make_mesh((2,), ("i",), (kind,)) for kind in (AxisType.Auto, AxisType.Explicit)
    )
    data = np.float32([1, 2, 3, 6])
    expected = search(f, args=(data,), trials=2).trials.x
    for scope, place in [
        (None, jax.devices()[1]),
        (None, NamedSharding(explicit, PartitionSpec("i"))),
        (auto, NamedSharding(auto, PartitionSpec("i"))),
        (explicit, None),
        (explicit, NamedSharding(explicit, PartitionSpec("i"))),
    ]:
        with contextlib.nullcontext() if scope is None else jax.set_mesh(scope):
            placed = data if place is None else jax.device_put(data, place)
            for trials in (1, 2):
                result = search(f, args=(placed,), trials=trials)
                assert result.compiled, (scope, place, trials)
                assert np.array_equal(result.trials.x, expected[:trials]), (scope, place, trials)
            result = search(functools.partial(f, data=placed), trials=2)
            assert np.array_equal(result.trials.x, expected), (scope, place)


def check_default_device():
    def devices_in_use(**settings):
        seen = set()

        def look(_):
            seen.update(device for array in jax.live_arrays() for device in array.devices())

        search(lambda x: jnp.sum(x**2), callback=look, **settings)
        return seen

    with jax.default_device(jax.devices()[1]):
        for settings in ({"jit": False}, {}, {"trials": 2}):
            assert devices_in_use(**settings) == {jax.devices()[1]}, settings


@pytest.mark.slow
def test_placement_changes_no_result():
    # The number of devices is fixed when JAX starts, so this needs a process of its own.
    environment = os.environ | {"PYTHONPATH": str(Path(jaxga.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_the_host_search_stays_on_the_cpu_where_a_gpu_is_the_default(monkeypatch):
    class GPU:
        platform, process_index = "gpu", 0

    monkeypatch.setattr(stepper.devices, "default_devices", lambda: [GPU()])
    result = search(lambda x: x @ x)  # Any use of that device would fail.
    assert (stepper.host_device().platform, result.success) == ("cpu", True)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    check_default_device()
    compare_placements()
