"""The `map` that spreads calls of f over processes."""

import contextlib
import math
import signal
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxga import _checks
from jaxga._minimize.host.evaluation import Map
from jaxga._runtime.versions import x64_enabled

_CHUNKS_PER_WORKER = 4
_installed: list[Callable[[Any], Any]] = []  # In a worker process, the function that it calls.


def read_workers(workers: Any) -> Map | int | None:
    """Returns a map, a number of processes, or None to call f in this process."""
    if callable(workers):
        return workers
    if hasattr(workers, "map"):
        raise TypeError("workers must be a count or a map function: pass pool.map, not the pool")
    count = 1 if workers is None else _checks.count("workers", workers, -1)
    if count == 0:
        raise ValueError("workers must be at least 1, or -1 for every core, got 0")
    return None if count == 1 else count


@contextlib.contextmanager
def mapper(workers: Map | int | None) -> Iterator[Map]:
    """Provides the map, and ends any processes that it started."""
    if not isinstance(workers, int):
        yield map if workers is None else workers
        return
    # Forking is unsafe once JAX runs. loky starts fresh processes, and can send them lambdas.
    import loky

    count = loky.cpu_count() if workers == -1 else workers
    pools: list[Any] = []

    def pooled(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        if not pools:  # The function, with all its data, travels once.
            setup = (loky.wrap_non_picklable_objects(function), x64_enabled())
            pools.append(loky.ProcessPoolExecutor(count, initializer=_install, initargs=setup))
        items = list(items)
        size = math.ceil(len(items) / (count * _CHUNKS_PER_WORKER))
        return pools[0].map(_call_installed, items, chunksize=size)

    try:
        yield pooled
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _install(function: Callable[[Any], Any], x64: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends us.
    jax.config.update("jax_enable_x64", x64)
    _installed.append(function)


def _call_installed(item: Any) -> Any:
    return _installed[0](item)
