"""Measures cells on every core, with progress on stderr."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

import jax
import rich.console
import rich.progress

from jaxga._runtime.resources import usable_cores
from jaxga.experiments._harness.cells import Cell, Settings, Task

_MOST_CPU_DEVICES = 32
_MOST_THREADS = 4


def use_every_core() -> None:
    """Makes each core a JAX device, unless the user chose a number or JAX has already started."""
    chosen = "force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", min(usable_cores(), _MOST_CPU_DEVICES))


def measure_cells(
    measure: Callable[[Task], Cell], wanted: Sequence[tuple[str, str, int]], settings: Settings
) -> Iterator[Cell]:
    """Yields each (problem, method, trials) cell as it finishes."""
    console = rich.console.Console(stderr=True)
    bar = rich.progress.Progress(
        console=console, transient=True, refresh_per_second=1, disable=not console.is_terminal
    )
    row = bar.add_task("trials", total=sum(trials for *_, trials in wanted))
    abandoned = threading.Event()

    def work(problem: str, method: str, trials: int) -> Cell:
        counted = 0

        def progress(finished: int) -> None:
            nonlocal counted
            if abandoned.is_set():
                raise KeyboardInterrupt
            bar.advance(row, finished - counted)
            counted = finished

        cell = measure(Task(problem, method, trials, settings, progress))
        progress(trials)
        return cell

    # Threads let one cell run while another compiles. On several hosts there is one thread,
    # because every host must run the same programs in the same order.
    threads = min(usable_cores() + 1, _MOST_THREADS) if jax.process_count() == 1 else 1
    pool = ThreadPoolExecutor(threads)
    try:
        with bar:
            futures = [pool.submit(work, *cell) for cell in wanted]
            for done, future in enumerate(as_completed(futures), 1):
                cell = future.result()
                if not console.is_terminal:
                    print(f"[{done}/{len(wanted)}] {cell.problem} {cell.method}", file=sys.stderr)
                yield cell
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)
