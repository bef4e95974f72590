"""Reads `workers`, and opens the pool that calls f there."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor

from jaxga import _checks
from jaxga._evaluate.workers.base import Pool
from jaxga._evaluate.workers.foreign import ExecutorPool, Map, MapPool
from jaxga._evaluate.workers.outcome import Outcome
from jaxga._evaluate.workers.processes import ProcessPool
from jaxga._runtime.resources import usable_cores

__all__ = ["Map", "Outcome", "Pool", "Workers", "open_pool", "read_workers", "worker_count"]

Workers = Executor | Map | int | None


def read_workers(workers: object) -> Workers:
    """Returns an executor, a map, a number of processes, or None to call f in this process."""
    if isinstance(workers, Executor) or callable(workers):
        return workers
    if hasattr(workers, "get_executor"):
        raise TypeError("workers cannot be a Dask client: pass client.get_executor()")
    if hasattr(workers, "map"):
        raise TypeError(
            "workers must be a count, a concurrent.futures.Executor or a map function: pass "
            "pool.map, not the pool"
        )
    count = 1 if workers is None else _checks.count("workers", workers, -1)
    if count == 0:
        raise ValueError("workers must be at least 1, or -1 for every core, got 0")
    return None if count == 1 else count


def worker_count(workers: Workers) -> int | None:
    """Returns how many calls can run at once, or None if that cannot be told."""
    if workers is None or isinstance(workers, int):
        return usable_cores() if workers == -1 else workers or 1
    if not isinstance(workers, Executor):
        return None
    # Executors have no public way to say. These are Dask's, mpi4py's and the standard library's.
    if hasattr(client := getattr(workers, "_client", None), "nthreads"):
        return sum(client.nthreads().values()) or None  # type: ignore[union-attr]
    counts = (getattr(workers, name, None) for name in ("num_workers", "_max_workers"))
    return next((count for count in counts if isinstance(count, int) and count > 0), None)


@contextlib.contextmanager
def open_pool(workers: Workers, timeout: float | None = None) -> Iterator[Pool | None]:
    """Provides a pool, or None if the caller is to call f itself. Ends what the pool started.

    Only a process can be ended in mid-call, so a timeout without workers uses one.
    """
    pool: Pool
    if workers is None and timeout is None:
        yield None
        return
    if isinstance(workers, Executor):
        pool = ExecutorPool(workers, worker_count(workers), timeout)
    elif not callable(workers):
        pool = ProcessPool(worker_count(workers) or 1, timeout)
    elif timeout is None:
        pool = MapPool(workers)
    else:
        raise ValueError(
            "timeout cannot time the calls of a map function: pass a number of processes or an "
            "executor as workers"
        )
    with contextlib.closing(pool):
        yield pool
