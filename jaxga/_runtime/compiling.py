"""Compiles programs with the effort that they deserve, and keeps only the recent ones."""

import collections
import enum
import functools
import inspect
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxga._runtime.tracing import traces_in
from jaxga._runtime.versions import CPU_HAS_OLDER_EMITTERS

# A program holds up to a few hundred memory maps, and Linux gives a process only 65,530.
MOST_PROGRAMS = 64
_MOST_CHEAP_WORK = 2000
_MOST_CHEAP_WORK_A_VARIABLE = 100


class Effort(enum.IntEnum):
    """How hard a CPU's compiler should try. Compiling often takes longer than the search."""

    ONCE = 0  # It runs once, on small arrays.
    LIGHT = 1  # Half the time of FULL to compile, and as fast on small arrays.
    BRISK = 2  # As fast as FULL for our own kernels, though not for every objective.
    FULL = 3


def effort_for(f: Any, dim: int) -> Effort:
    """BRISK if the traced functions in `f` work on so few numbers that they matter little."""
    work = sum(traced.code.work for traced in traces_in(f))
    cheap = work <= max(_MOST_CHEAP_WORK, _MOST_CHEAP_WORK_A_VARIABLE * dim)
    return Effort.BRISK if cheap else Effort.FULL


def jit(
    function: Callable[..., Any],
    effort: Effort | None = None,
    platform: str | None = None,
    *,
    split_kernels: bool = True,
    library_kernels: bool = True,
    **settings: Any,
) -> "Program":
    """Is `jax.jit`, but of all such functions only the latest `MOST_PROGRAMS` programs are kept.

    Equal arguments share their programs, so this may be called anew for each use.

    Args:
        function: What to compile.
        effort, platform: Choose compiler options, wherever the user's XLA_FLAGS do not. JAX takes
            options only for an outermost call, so leave these out of pure functions.
        split_kernels: Lets a CPU share one kernel among threads, which pays only if cores are idle.
        library_kernels: Lets a CPU hand sums and products to a library, which pays on large arrays.
        settings: Those of `jax.jit`. Name static arguments by `static_argnames`.
    """
    options: dict[str, Any] = {}
    if platform == "cpu" and effort is not None:
        if effort <= Effort.LIGHT:
            options["xla_backend_optimization_level"] = int(effort)
        else:
            options["xla_cpu_prefer_vector_width"] = 512  # Only a wish: narrower CPUs ignore it.
        # The older emitters compile 40% sooner, but can take twice as long over a scatter.
        if effort != Effort.FULL and CPU_HAS_OLDER_EMITTERS:
            options["xla_cpu_use_fusion_emitters"] = False
        if not split_kernels:
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        if not library_kernels:
            options["xla_cpu_experimental_ynn_fusion_type"] = ""
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in options.items() if name not in flags}
    return Program(function, options, settings)


_recent: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_recent_lock = threading.Lock()
_refused_options: set[str] = set()


class Program:
    """A function that is compiled once for each structure and shape of its arguments.

    JAX keeps every program for as long as the jitted function lives. So each gets a jitted
    function of its own, which we drop when it has not been used for a while.
    """

    def __init__(
        self, function: Callable[..., Any], options: dict[str, Any], settings: dict[str, Any]
    ) -> None:
        self._function, self._options, self._settings = function, options, settings
        static = settings.get("static_argnames", ())
        self._static = (static,) if isinstance(static, str) else tuple(static)
        self._parameters = list(inspect.signature(function).parameters) if static else []

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        while True:
            tried = self._options.keys() - _refused_options  # Another thread may add to those.
            try:
                return self.for_arguments(*args, **kwargs)(*args, **kwargs)
            except jax.errors.JaxRuntimeError as error:
                # Options only save time, and a later XLA may not have them.
                if not (refused := {name for name in tried if name in str(error)}):
                    raise
                _refused_options.update(refused)

    def for_arguments(self, *args: Any, **kwargs: Any) -> Any:
        """Returns the plain `jax.jit` for such arguments, which is quicker to call in a loop."""
        options = {k: v for k, v in self._options.items() if k not in _refused_options}
        named = dict(zip(self._parameters, args, strict=False)) | kwargs
        static = [named.get(name) for name in self._static]
        traced = (
            {k: x for k, x in named.items() if k not in self._static} if static else (args, kwargs)
        )
        leaves, structure = jax.tree.flatten(traced)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        key = (
            self._function,
            *options.items(),
            *self._settings.items(),
            *static,
            structure,
            shapes,
        )
        with _recent_lock:
            if (jitted := _recent.pop(key, None)) is None:
                jitted = jax.jit(
                    _copy_of(self._function), compiler_options=options, **self._settings
                )
            _recent[key] = jitted
            if len(_recent) > MOST_PROGRAMS:
                _recent.popitem(last=False)
        return jitted

    def trace(self, *args: Any, **kwargs: Any) -> Any:
        return self.for_arguments(*args, **kwargs).trace(*args, **kwargs)

    def lower(self, *args: Any, **kwargs: Any) -> Any:
        return self.trace(*args, **kwargs).lower()

    def eval_shape(self, *args: Any, **kwargs: Any) -> Any:
        return self.for_arguments(*args, **kwargs).eval_shape(*args, **kwargs)


def _copy_of(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def copy(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    return copy
