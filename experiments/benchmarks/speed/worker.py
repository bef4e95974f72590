"""Times one contestant on some cases in a fresh process, so cold time and memory are its own."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import hosted
from .cases import Case

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_REPEATS = 5
_SECONDS_A_CASE = 2.0  # Repeats, and a host peer's trials, stop being started after this.
_TIME_LIMIT = 1800


def measure(name: str, cases: Sequence[Case]) -> list[dict[str, Any]]:
    """Returns one record a case."""
    environment = {
        "JAX_NUM_CPU_DEVICES": str(CORES),
        **os.environ,
        "JAX_ENABLE_X64": str(cases[0].dtype == "float64"),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "OPENBLAS_NUM_THREADS": "1",  # Every core has trials of its own.
    }
    print(name, cases[0].dtype, file=sys.stderr)
    command = [sys.executable, "-m", __name__, name, json.dumps(cases)]
    done = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, check=True, timeout=_TIME_LIMIT
    )
    return json.loads(done.stdout.splitlines()[-1])


def _timed(run: Callable[[Case, int], Any], case: Case, seed: int) -> dict[str, float]:
    started = time.perf_counter()
    evaluations, best, *pool_mb = run(case, seed)
    seconds = time.perf_counter() - started
    return {
        "seconds": seconds * case.trials / len(best),
        "rate": float(np.sum(evaluations, dtype=float)) / seconds,
        "trials": len(best),
        "peak_mb": hosted.peak_mb() + sum(pool_mb),
        "solved": int(np.sum(best <= (case.target or -np.inf))),
    }


def _record(name: str, run: Callable[[Case, int], Any], case: Case, cold: bool) -> dict[str, Any]:
    first = _timed(run, case, 0)["seconds"] if cold else None
    warm: list[dict[str, float]] = []
    deadline = time.perf_counter() + _SECONDS_A_CASE
    least = 3 if case.target is None else 1
    while len(warm) < least or (len(warm) < _REPEATS and time.perf_counter() < deadline):
        warm.append(_timed(run, case, 1 + len(warm)))
    trials = sum(repeat["trials"] for repeat in warm)
    return {
        "contestant": name,
        **case._asdict(),
        "cold_seconds": first,
        "warm_seconds": [repeat["seconds"] for repeat in warm],
        "rates": [repeat["rate"] for repeat in warm],
        "trials_run": trials,
        "solved_share": sum(repeat["solved"] for repeat in warm) / trials,
        "peak_mb": max(repeat["peak_mb"] for repeat in warm),
    }


def _main(name: str, cases: list[Case]) -> None:
    if name in hosted.SOLVERS:
        run, device = hosted.contestant(name, CORES, _SECONDS_A_CASE), f"{CORES} processes"
        fresh = [case is cases[0] for case in cases]
    else:
        import jax

        from .compiled import CONTESTANTS

        run, device = CONTESTANTS[name], f"{jax.device_count()} × {jax.devices()[0].device_kind}"
        functions = [case.function for case in cases]
        fresh = [functions.index(case.function) == index for index, case in enumerate(cases)]
    records = [_record(name, run, case, cold) for case, cold in zip(cases, fresh, strict=True)]
    print(json.dumps([{**record, "device": device} for record in records]))


if __name__ == "__main__":
    _main(sys.argv[1], [Case(*fields) for fields in json.loads(sys.argv[2])])
