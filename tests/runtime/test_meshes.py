"""Runs on two devices, with arrays that the user placed and inside the user's own mesh."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxga


def f(x, data):
    return jnp.mean((x[0] - data) ** 2) + x[1] ** 2


def answers(data, mesh):
    # On a grid, rounding cannot tell differently compiled programs apart.
    space = jaxga.spaces.Bounded([-50, -50], 50, integrality=True)
    algo = jaxga.MGG(space, population_size=8, children=4)
    islands, key = jaxga.Islands(algo, 2, mesh=mesh), jax.random.key(0)
    keys = jax.random.split(key, 3)

    def closure(x):
        return f(x, data)

    def on_islands(key):
        return jaxga.run(islands, closure, key, max_evals=40)

    results = [
        jaxga.run_trials(algo, f, keys, max_evals=40, args=(data,)),
        jaxga.run_trials(algo, closure, keys, max_evals=40),
        on_islands(key),
    ]
    if not jax.sharding.get_abstract_mesh().empty:
        results.append(jax.jit(on_islands)(key))
    return [np.asarray(result.x).tolist() for result in results]


def compare_placements():
    jax.config.update("jax_num_cpu_devices", 2)
    auto, explicit = (
        jax.make_mesh((2,), ("i",), (kind,)) for kind in (AxisType.Auto, AxisType.Explicit)
    )
    data = np.float32([1, 2, 3, 6])
    expected = answers(data, auto)
    expected.append(expected[-1])
    for scope, place in [
        (None, jax.devices()[1]),
        (None, NamedSharding(explicit, PartitionSpec("i"))),
        (auto, NamedSharding(auto, PartitionSpec("i"))),
        (explicit, None),
    ]:
        with contextlib.nullcontext() if scope is None else jax.set_mesh(scope):
            found = answers(data if place is None else jax.device_put(data, place), scope or auto)
        assert found == expected[: len(found)], (scope, place)


def test_placement_changes_no_result():
    # The number of devices is fixed when JAX starts, so this needs a process of its own.
    environment = os.environ | {"PYTHONPATH": str(Path(jaxga.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    compare_placements()
