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

from jaxga._runtime import stored_programs
from jaxga._runtime.internals import trace_context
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
    stored: bool = False,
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
        stored: Keeps a CPU's programs on disk for later processes, if they hold no code of the
            user's. The function must donate nothing, and read only its arguments and its closure.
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
        if effort == Effort.ONCE and CPU_HAS_OLDER_EMITTERS:
            options["xla_cpu_parallel_codegen_split_count"] = 2  # Each part copies the whole.
        if not split_kernels:
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        if not library_kernels:
            options["xla_cpu_experimental_ynn_fusion_type"] = ""
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in options.items() if name not in flags}
    return Program(function, options, settings, stored and platform == "cpu")


_recent: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_recent_lock = threading.Lock()
_refused_options: set[str] = set()


class Program:
    """A function that is compiled once for each structure and shape of its arguments.

    JAX keeps every program for as long as the jitted function lives. So each gets a jitted
    function of its own, which we drop when it has not been used for a while.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        options: dict[str, Any],
        settings: dict[str, Any],
        stored: bool = False,
    ) -> None:
        self._function, self._options, self._settings = function, options, settings
        self._stored = stored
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

    def for_arguments(self, *args: Any, **kwargs: Any) -> Callable[..., Any]:
        """Returns the function for just such arguments, which is quicker to call in a loop."""
        jitted = self._jitted(args, kwargs)
        if not self._stored or not stored_programs.is_wanted():
            return jitted
        static, traced = self._split(args, kwargs)
        leaves, structure = jax.tree.flatten(traced)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted
        kinds = tuple(map(_kind, leaves))

        def from_disk() -> Callable[..., Any]:
            parts = self._function, self._options, self._settings, static, structure, kinds
            compiled = stored_programs.load_or_compile(
                parts,
                lambda: jitted.lower(*args, **kwargs).compile(),
                lambda loaded: loaded(*traced[0], **traced[1]),
            )
            if compiled is None:
                return jitted
            return functools.partial(self._call_without_static, compiled) if static else compiled

        return _remembered((jitted, kinds, trace_context()), from_disk)

    def trace(self, *args: Any, **kwargs: Any) -> Any:
        return self._jitted(args, kwargs).trace(*args, **kwargs)

    def lower(self, *args: Any, **kwargs: Any) -> Any:
        return self.trace(*args, **kwargs).lower()

    def eval_shape(self, *args: Any, **kwargs: Any) -> Any:
        return self._jitted(args, kwargs).eval_shape(*args, **kwargs)

    def _jitted(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        options = {k: v for k, v in self._options.items() if k not in _refused_options}
        static, traced = self._split(args, kwargs)
        leaves, structure = jax.tree.flatten(traced)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        settings = *options.items(), *self._settings.items()
        return _remembered(
            (self._function, settings, static, structure, shapes),
            lambda: jax.jit(_copy_of(self._function), compiler_options=options, **self._settings),
        )

    def _split(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[tuple[Any, ...], Any]:
        """Returns the static arguments, and the others as `(args, kwargs)`."""
        if not self._static:
            return (), (args, kwargs)
        by_place = dict(zip(self._parameters, args, strict=False))
        static = tuple((by_place | kwargs).get(name) for name in self._static)
        return static, (
            [value for name, value in by_place.items() if name not in self._static],
            {name: value for name, value in kwargs.items() if name not in self._static},
        )

    def _call_without_static(self, compiled: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        _, (traced_args, traced_kwargs) = self._split(args, kwargs)
        return compiled(*traced_args, **traced_kwargs)


def _remembered(key: Hashable, make: Callable[[], Any]) -> Any:
    if (program := _recent.get(key)) is None:
        program = make()  # Outside the lock, as it may compile.
    with _recent_lock:
        _recent[key] = program = _recent.pop(key, program)
        if len(_recent) > MOST_PROGRAMS:
            _recent.popitem(last=False)
    return program


def _kind(leaf: Any) -> Hashable:
    """All of an argument that selects a program: its type, and where it lies."""
    kind = jax.typeof(leaf)
    place = (repr(leaf.sharding), leaf.committed) if isinstance(leaf, jax.Array) else None
    return kind.shape, str(kind.dtype), kind.weak_type, place


def _copy_of(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def copy(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    return copy
