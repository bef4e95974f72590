"""A search that is killed at random moments, again and again, never loses its checkpoint.

The test runs this file as a script, which can fork because it has not started JAX.
"""

import functools
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxga
from jaxga._search.checkpoint import archive, saving

KILLS = 50


def rugged(x):
    return float(np.sum(x**2 - 10 * np.cos(6 * x)))


search = functools.partial(
    jaxga.minimize,
    rugged,
    [(-5, 5)] * 20,
    method=functools.partial(jaxga.MGG, population_size=200, children=4),
    seed=0,
    jit=False,
)


def search_until_killed(path, pipe):
    """Saves after every step, so that kills often fall inside a write, and reports each save."""
    saving.Checkpoint.due = True
    try:
        search(
            max_evals=10**8,
            checkpoint=path,
            callback=lambda so_far: not os.write(pipe, b"%d\n" % so_far.nit),
        )
    finally:
        os._exit(1)


def kill_repeatedly(path):
    clock, rounds = random.Random(0), []
    for _ in range(KILLS):
        reading, writing = os.pipe()
        if (child := os.fork()) == 0:
            search_until_killed(path, writing)
        os.close(writing)
        with open(reading) as reports:
            first = reports.readline()
            time.sleep(clock.uniform(0, 0.1))
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            steps = [int(line) for line in [first, *reports]]
        stored = int(archive.read(path.read_bytes(), path)[1]["trials/state/nit"][0])
        rounds.append([steps[0], steps[-1], stored, len(list(path.parent.glob(".*.tmp")))])
    return rounds


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_fifty_kills_lose_nothing(tmp_path):
    path = tmp_path / "run.npz"
    env = os.environ | {
        "PYTHONPATH": str(Path(jaxga.__file__).parents[1]),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "programs"),  # Only the first run compiles.
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    output = subprocess.check_output([sys.executable, __file__, path], env=env, timeout=900)
    first, last, stored, drafts = np.array(json.loads(output)).T
    assert len(stored) == KILLS
    assert (stored >= last).all()
    assert (first[1:] == stored[:-1] + 1).all()
    assert drafts.max() == 1  # Some kills fell inside a write, and their drafts did not pile up.

    budget = 4 * int(stored[-1]) + 400
    resumed, unbroken = search(max_evals=budget, checkpoint=path), search(max_evals=budget)
    np.testing.assert_array_equal(resumed.x, unbroken.x)
    np.testing.assert_array_equal(resumed.history.fun, unbroken.history.fun)


if __name__ == "__main__":
    print(json.dumps(kill_repeatedly(Path(sys.argv[1]))))
