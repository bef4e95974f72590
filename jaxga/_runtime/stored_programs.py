"""Keeps compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache finds a program only after tracing it, and is switched on for the whole process.
"""

import contextlib
import pickle
from collections.abc import Callable
from pathlib import Path

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxga._runtime import disk
from jaxga._runtime.fingerprint import fingerprint, source_has_changed
from jaxga._runtime.internals import load_lapack


def is_wanted() -> bool:
    """Says whether the user's settings allow stored programs."""
    flags = jax.config.values
    debugging = flags["jax_disable_jit"] or flags["jax_debug_nans"] or flags["jax_debug_infs"]
    allowed = flags["jax_enable_compilation_cache"] and disk.folder() is not None
    return allowed and not debugging and jax.process_count() == 1


def load_or_compile(
    parts: object, compile_: Callable[[], Compiled], call: Callable[[Compiled], object]
) -> Compiled | None:
    """Returns the CPU program that `parts` describe, or None if they hold code of the user's.

    A loaded program must survive one `call`: one that JAX took from its own cache is stored
    without its kernels, which shows only when it runs.
    """
    folder, name = disk.folder(), fingerprint((parts, jax.device_count("cpu")))
    if folder is None or name is None:
        return None
    with contextlib.suppress(Exception):  # Whatever is wrong with a file, compiling mends it.
        if (content := disk.read(folder / name)) is not None:
            jax.block_until_ready(call(loaded := _load(content)))
            return loaded
    compiled = compile_()
    with contextlib.suppress(Exception):  # Not every program can be stored.
        if not source_has_changed():
            _store(folder / name, compiled)
    return compiled


def _store(path: Path, compiled: Compiled) -> None:
    (device,) = jax.tree.leaves(compiled.output_shardings)[0].device_set
    disk.write(path, pickle.dumps((device.id, serialize_executable.serialize(compiled))))


def _load(content: bytes) -> Compiled:
    number, (code, inputs, outputs) = pickle.loads(content)
    if b"lapack_" in code:
        load_lapack()
    devices = [device for device in jax.devices("cpu") if device.id == number]
    return serialize_executable.deserialize_and_load(code, inputs, outputs, "cpu", devices)
