"""Whole processes with the compiler settings that users get, which `conftest.py` turns off."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def course(result):
    return {
        "x": result.x.tolist(),
        "fun": np.asarray(result.fun).tolist(),
        "nfev": int(result.nfev),
    }


def on_the_host():
    """The second search calls LAPACK, which a loaded program must set up for itself."""
    limit = {"constraints": lambda x: x[0] - 0.5, "max_evals": 2000}
    return [course(jaxga.minimize(rosenbrock, [(-5, 5)] * 2, seed=0, **how)) for how in ({}, limit)]


def compiled():
    def rastrigin(x):
        return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))

    result = jaxga.minimize(rastrigin, [(-5, 4)] * 3, method="de", seed=0, target=1e-8)
    algo = jaxga.CHC(jaxga.spaces.Quotient([-5] * 3, [4] * 3))
    keys = jax.random.split(jax.random.key(0), 8)
    trials = jaxga.run_trials(algo, rastrigin, keys, max_evals=200_000, target=1e-4)
    return [result.compiled, result.success, trials.success.tolist(), abs(trials.x).max().item()]


def in_a_new_process(search, **settings):
    """Returns what a search returns, and the programs that it compiled."""
    env = os.environ | {"PYTHONPATH": str(Path(jaxga.__file__).parents[1]), "JAXGA_CACHE": "on"}
    del env["XLA_FLAGS"]
    command = [sys.executable, __file__, search.__name__]
    done = subprocess.run(command, env=env | settings, capture_output=True, text=True, timeout=900)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_a_second_process_compiles_nothing_and_finds_the_same(tmp_path):
    first, compiled_first = in_a_new_process(on_the_host, JAXGA_CACHE_DIR=str(tmp_path))
    assert first[0]["x"] == pytest.approx([1, 1], abs=1e-6)
    assert first[1]["x"] == pytest.approx([0.5, 0.25], abs=1e-4)
    assert compiled_first
    assert in_a_new_process(on_the_host, JAXGA_CACHE_DIR=str(tmp_path)) == [first, []]


@pytest.mark.slow
def test_a_process_without_stored_programs_finds_the_same(tmp_path):
    with_them, _ = in_a_new_process(on_the_host, JAXGA_CACHE_DIR=str(tmp_path))
    assert in_a_new_process(on_the_host, JAXGA_CACHE="off")[0] == with_them


def test_compiled_searches_reach_the_optimum():
    (was_compiled, success, successes, farthest), _ = in_a_new_process(compiled)
    assert (was_compiled, success, successes) == (True, True, [True] * 8)
    assert farthest < 1e-3


if __name__ == "__main__":
    programs = []

    def note(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            programs.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    print(json.dumps([globals()[sys.argv[1]](), programs]))
