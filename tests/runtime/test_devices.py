"""Trials and islands on 1, 2 and 8 CPU devices, and in two processes.

A process's devices are fixed when JAX starts, so the tests run this file as a script.
"""

import json
import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxga
from jaxga._engine import trials as _trials
from jaxga._engine.job import Job
from jaxga._runtime import devices

DIM, TRIALS = 3, 11
SPACE = jaxga.spaces.Bounded([-5] * DIM, [5] * DIM)
MGG = jaxga.MGG(SPACE, population_size=23, children=13)
LIMITS = {"max_evals": 260, "target": 0.5}
COLLECTIVE = r"= (\(.*?\)|\S+) (all-[\w-]+|collective-[\w-]+|reduce-scatter|send|recv)\("


def bowl(x):
    return ((x - 1) ** 2).sum()


def mesh_of(count):
    return jax.make_mesh((count,), ("anything",), devices=jax.devices()[:count])


def exchanges(compiled):
    """Each exchange between devices, with the size of its largest array."""
    return [
        (name, max(math.prod(json.loads(dims)) for dims in re.findall(r"\[[\d,]*\]", shapes)))
        for shapes, name in re.findall(COLLECTIVE, compiled.as_text())
    ]


def trials(mesh, **options):
    keys = jax.random.split(jax.random.key(0), TRIALS)
    result = jaxga.run_trials(MGG, bowl, keys, mesh=mesh, **LIMITS, **options)
    return {"x": result.x, "fun": result.fun, "nfev": result.nfev}


def trial_exchanges(mesh):
    job = Job.checked(MGG, bowl, **LIMITS)
    stacked = _trials.begin_trials(job, np.zeros((TRIALS, 2), np.uint32), mesh, 16)
    advance = _trials.compiled_advance(job, mesh)
    return exchanges(advance.lower(job, stacked, 8, 100, mesh, 2).compile())


def islands(mesh):
    """Groups of 3 and 2 islands, which no mesh here divides, on a noisy function."""
    algo = jaxga.DPMBGA(SPACE, population_size=5 * 17, islands=5, interval=2, mesh=mesh)
    f = jaxga.Noisy(lambda key, x: bowl(x) + 0.01 * jax.random.uniform(key))
    result = jaxga.run(algo, f, jax.random.key(0), max_evals=600, x0=[2, 2, 2])
    groups = devices.to_host([group.population for group in result.state.search.groups])
    population = np.concatenate([groups[0][:3], groups[1][:2]])
    return {"x": result.x, "fun": result.fun, "nfev": result.nfev, "population": population}


def fixed_ring(algo, count, mesh):
    algo = jaxga.Islands(algo, count, ring="fixed", mesh=mesh)
    key = jax.random.key(0)
    compiled = jax.jit(lambda key: jaxga.run(algo, bowl, key, max_evals=2500)).lower(key).compile()
    result = compiled(key)
    held = result.state.search.groups[0].population.addressable_shards[0].data
    return {"exchanges": exchanges(compiled), "held": len(held), "x": result.x}


def in_one_process():
    jax.config.update("jax_num_cpu_devices", 8)
    eight, other = mesh_of(8), MGG.replace(population_size=19)
    sharding = jax.NamedSharding(devices.flat_mesh(eight), jax.P("devices"))
    flipped = jax.jit(lambda x: x[::-1], in_shardings=sharding, out_shardings=sharding)
    return {
        "trials": {count: trials(mesh_of(count)) for count in (1, 2, 8)},
        "trial_exchanges": trial_exchanges(devices.flat_mesh(eight)),
        "islands": {count: islands(mesh_of(count) if count > 1 else None) for count in (1, 2, 8)},
        "ring": fixed_ring(MGG, 16, eight),
        "ring_unsharded": fixed_ring(MGG, 16, None),
        "uneven_ring": fixed_ring([MGG, other], 11, eight),
        "flipped": exchanges(flipped.lower(np.zeros((8, 23, DIM), np.float32)).compile()),
    }


def in_two_processes(address, index):
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(index),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    # The hosts differ in memory, and the smaller one needs the trials cut into pieces.
    devices._local_memory_bytes = lambda mesh: (80e3, 8e9)[int(index)]
    finished = []
    return {
        "devices": [jax.local_device_count(), jax.device_count()],
        "trials": trials(None, on_progress=finished.append),
        "finished": finished,
        "islands": islands(mesh_of(2)),
    }


def scripts(folder, *argument_lists):
    """Runs this file once for each list of arguments, all at once, and returns their reports."""
    flags = re.sub(r"\S*host_platform_device_count\S*", "", os.environ.get("XLA_FLAGS", ""))
    root = str(Path(jaxga.__file__).parents[1])
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "PYTHONPATH": root}
    env |= {"XLA_FLAGS": flags, "no_grpc_proxy": "127.0.0.1"}
    paths = [folder / f"{index}.json" for index in range(len(argument_lists))]
    children = [
        subprocess.Popen([sys.executable, __file__, path, *arguments], env=env)
        for path, arguments in zip(paths, argument_lists, strict=True)
    ]
    try:
        assert [child.wait(timeout=400) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()
    return [json.loads(path.read_text()) for path in paths]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return scripts(tmp_path_factory.mktemp("devices"), [])[0]


def assert_same(one, other):
    assert one["nfev"] == other["nfev"]
    for name in one:
        np.testing.assert_allclose(one[name], other[name], atol=1e-3, err_msg=name)


@pytest.mark.parametrize("count", ["2", "8"])
@pytest.mark.parametrize("work", ["trials", "islands"])
@pytest.mark.slow
def test_results_do_not_depend_on_the_devices(report, work, count):
    assert_same(report[work][count], report[work]["1"])


@pytest.mark.slow
def test_the_runs_compared_are_not_trivial(report):
    assert len(report["trials"]["1"]["nfev"]) == TRIALS
    assert len(set(report["trials"]["1"]["nfev"])) > 3
    assert report["islands"]["1"]["nfev"] == 7 * 85
    assert np.std(report["islands"]["1"]["population"]) > 0.1


@pytest.mark.slow
def test_the_search_for_exchanges_finds_a_population_on_the_move(report):
    assert max(size for _, size in report["flipped"]) >= 23 * DIM


@pytest.mark.slow
def test_sharded_trials_exchange_nothing(report):
    assert report["trial_exchanges"] == []


@pytest.mark.slow
def test_a_fixed_ring_passes_one_migrant_to_the_next_device(report):
    ring = report["ring"]
    assert ring["held"] == 2
    assert {name for name, _ in ring["exchanges"]} == {"collective-permute", "all-reduce"}
    assert max(size for _, size in ring["exchanges"]) == DIM
    np.testing.assert_allclose(ring["x"], report["ring_unsharded"]["x"], atol=1e-3)


@pytest.mark.slow
def test_an_uneven_ring_moves_at_most_a_migrant_for_each_island(report):
    ring = report["uneven_ring"]
    assert ring["held"] == 1
    assert max(size for _, size in ring["exchanges"]) == 8 * DIM < MGG.batch_size * DIM


@pytest.mark.slow
def test_two_processes_give_the_results_of_one(report, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for host in scripts(tmp_path, [address, "0"], [address, "1"]):
        assert host["devices"] == [1, 2]
        assert {4, 8, TRIALS} <= set(host["finished"])
        for work in ("trials", "islands"):
            assert_same(host[work], report[work]["1"])


def test_misuse_is_explained():
    with pytest.raises(TypeError, match=r"mesh must be a jax\.sharding\.Mesh"):
        jaxga.Islands(MGG, 2, mesh=jax.devices())
    keys = jax.random.split(jax.random.key(0))
    with pytest.raises(ValueError, match="pass the mesh to run_trials"):
        jaxga.run_trials(jaxga.Islands(MGG, 2, mesh=mesh_of(1)), bowl, keys, **LIMITS)


if __name__ == "__main__":
    found = in_two_processes(*sys.argv[2:]) if sys.argv[2:] else in_one_process()
    Path(sys.argv[1]).write_text(json.dumps(found, default=lambda array: np.array(array).tolist()))
