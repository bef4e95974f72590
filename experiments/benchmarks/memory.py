"""Shows that a long session of calls levels off in memory and in memory maps.

    python experiments/benchmarks/memory.py [--numbers 1000] [--codes 300]

It calls `minimize` with a new number each time, and then with new code each time, and prints the
process's size as it goes. Linux ends a process at 65,530 maps. It reads /proc, so it needs Linux.
"""

import argparse
import functools
import gc
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jaxga

METHOD = functools.partial(jaxga.MGG, population_size=20, children=10)
ROWS = 5
compiles = 0


def count_compile(event: str, duration: float, **details: Any) -> None:
    global compiles
    compiles += event == "/jax/core/compile/backend_compile_duration"


def solve(f: Callable[..., Any], *args: Any) -> None:
    result = jaxga.minimize(f, [(-5, 5)] * 2, args=args, method=METHOD, seed=0, max_evals=100)
    assert result.compiled


def with_new_number(call: int) -> None:
    scale = 1 + call / 7
    solve(lambda x, centre: scale * jnp.sum((x - centre) ** 2), call / 1000)


def with_new_code(call: int) -> None:
    def f(x: Any) -> Any:
        for digit in f"{call:b}":
            x = jnp.sin(x) if digit == "1" else jnp.cos(x)
        return jnp.sum(x)

    solve(f)


def show(title: str, call: Callable[[int], None], count: int) -> None:
    print(f"{title}\n{'calls':>8}{'compiles':>10}{'MB':>8}{'maps':>8}")
    before = compiles
    for done in range(1, count + 1):
        call(done)
        if done == 1 or done % max(1, count // ROWS) == 0:
            gc.collect()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            megabytes = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
            maps = Path("/proc/self/maps").read_bytes().count(b"\n")
            print(f"{done:>8,}{compiles - before:>10,}{megabytes:>8,.0f}{maps:>8,}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--numbers", type=int, default=1000, help="calls with a new number")
    parser.add_argument("--codes", type=int, default=300, help="calls with new code")
    flags = parser.parse_args()
    jax.monitoring.register_event_duration_secs_listener(count_compile)
    show("A new number in args and in a closure", with_new_number, flags.numbers)
    show("New code", with_new_code, flags.codes)


if __name__ == "__main__":
    main()
