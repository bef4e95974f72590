"""What runs in a worker process."""

import contextlib
import functools
import os
import pickle
import signal
import sys
import threading
import warnings
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from jaxga._evaluate.workers import module_state
from jaxga._evaluate.workers.generators import Generators
from jaxga._evaluate.workers.outcome import Function, Outcome, attempt
from jaxga._runtime.versions import x64_enabled

REPEATED_DRAWS = (
    "f draws from a seeded random generator, of which each worker has a copy, so their first draws "
    "were the same. Each copy was then seeded afresh. For noise that repeats by seed, use "
    "jaxga.Noisy; for noise that need not, make the generator with np.random.default_rng()"
)

# The settings of JAX that change what a function returns or raises.
_JAX_SETTINGS = (
    "jax_debug_infs",
    "jax_debug_nans",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_threefry_partitionable",
)


class Modes(NamedTuple):
    """How JAX, NumPy and warnings behave in the parent's thread, for a worker to do the same."""

    jax_settings: dict[str, object]
    float_errors: dict[str, Any]
    filters: list[bytes]

    @classmethod
    def here(cls) -> "Modes":
        settings = {name: getattr(jax.config, name) for name in _JAX_SETTINGS}
        errors = {kind: how for kind, how in np.geterr().items() if how not in ("call", "log")}
        filters = []
        for each in warnings.filters:
            with contextlib.suppress(Exception):
                filters.append(cloudpickle.dumps(each))
        return cls(settings | {"jax_enable_x64": x64_enabled()}, errors, filters)

    def set_arithmetic(self) -> None:
        for name, value in self.jax_settings.items():
            jax.config.update(name, value)
        np.seterr(**self.float_errors)

    def set_filters(self) -> None:
        filters = []
        for each in self.filters:
            with contextlib.suppress(Exception):
                filters.append(pickle.loads(each))
        warnings.resetwarnings()
        warnings.filters[:] = filters  # type: ignore[index]


def serve(pipe: Connection, lifeline: Connection) -> None:
    """Answers the parent: with a survey of modules, then by loading f, then with f's values."""
    # Ctrl-C is for the parent, which ends us. The programs that f starts would inherit SIG_IGN.
    signal.signal(signal.SIGINT, lambda number, frame: None)
    if hasattr(os, "setsid"):
        os.setsid()  # The programs that f starts join our process group, and end with it.
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    call = functools.partial(attempt, catching=BaseException)
    with contextlib.suppress(EOFError, OSError):
        modes, modules = pipe.recv()
        modes.set_arithmetic()
        _reply(pipe, call(module_state.survey, modules), [])
        loaded = call(_load, pipe.recv())
        modes.set_filters()  # After the imports, whose warnings the parent has had already.
        generators = Generators()
        _reply(pipe, Outcome(None, loaded.error, loaded.seconds), [])
        while True:
            for item in pipe.recv():
                _reply(pipe, call(loaded.value, item), generators.reseed_used())
    _end_with_parent(lifeline)


def _load(setup: tuple[module_state.Changes, bytes]) -> Function:
    changes, code = setup
    module_state.apply(changes)
    return pickle.loads(code)


def _reply(pipe: Connection, outcome: Outcome, first_draws: list[bytes]) -> None:
    for stream in (sys.stdout, sys.stderr):  # We end by a signal, which flushes nothing.
        with contextlib.suppress(Exception):
            stream.flush()
    try:
        message = cloudpickle.dumps((outcome, first_draws))
    except Exception as error:
        refusal = TypeError(f"a worker cannot send back what f returned ({error})")
        message = cloudpickle.dumps((Outcome(None, refusal, outcome.seconds), first_draws))
    pipe.send_bytes(message)


def _end_with_parent(lifeline: Connection) -> None:
    """Waits for the parent's end of a pipe to close, as it does however the parent ends."""
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv()
    if hasattr(os, "killpg"):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)
