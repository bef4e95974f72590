"""The few parts of JAX below its public interface that we need, in each version's form."""

from collections.abc import Hashable, Sequence
from typing import Any

from jax._src import ad_checkpoint, api_util, callback, config, debugging
from jax._src.interpreters import partial_eval
from jax._src.lax.control_flow import common, loops

# Where JAX keeps the traces of loop bodies, branches and checkpointed functions.
_SHARED_WITH_JIT: Any = getattr(partial_eval, "trace_to_jaxpr", None)
_BODY_CACHES = [
    getattr(module, name)
    for module, name in [
        (loops, "_fori_body_fun"),
        (loops, "_fori_scan_body_fun"),
        (common, "_initial_style_jaxpr"),
        (common, "_initial_style_open_jaxpr"),
        (ad_checkpoint, "_trace_to_jaxpr"),
    ]
    if hasattr(module, name)
]

# The operations by which JAX code calls back into Python.
CALLBACK_PRIMITIVES = [callback.pure_callback_p, callback.io_callback_p] + [
    getattr(debugging, name)
    for name in ("debug_callback_p", "debug_print_p")
    if hasattr(debugging, name)
]


def bind(primitive: Any, params: dict[str, Any], inputs: Sequence[Any]) -> Sequence[Any]:
    """Applies the primitive of a jaxpr's equation, and returns a list of its results."""
    settings = primitive.get_bind_params(params)
    functions, settings = settings if isinstance(settings, tuple) else ((), settings)
    results = primitive.bind(*functions, *inputs, **settings)
    return results if primitive.multiple_results else [results]


def scan_settings(equation: Any) -> tuple[int, int, int, bool, int]:
    """Returns a scan's numbers of constant and carried inputs, length, direction and unrolling."""
    params = equation.params
    if "ft_in" in params:
        constants, carried, _ = map(len, params["ft_in"].unpack())
    else:
        constants, carried = params["num_consts"], params["num_carry"]
    return constants, carried, params["length"], params["reverse"], params["unroll"]


def source_of(function: Any) -> str:
    """Names a function as a jaxpr that was traced from it does."""
    return api_util.fun_sourceinfo(function)


def forget_traces(bodies: Sequence[Any]) -> None:
    """Makes JAX trace these functions again when it next meets them in a loop or a branch."""
    for cache in (_SHARED_WITH_JIT, *_BODY_CACHES):
        if hasattr(cache, "evict_weakref"):
            for body in bodies:
                cache.evict_weakref(body)
        elif cache is not _SHARED_WITH_JIT:
            cache.cache_clear()


def trace_context() -> Hashable:
    """Returns the settings of this thread on which JAX makes a trace depend."""
    return config.trace_context()


def load_lapack() -> None:
    """JAX does this when it lowers a call of LAPACK. A loaded program would crash without it."""
    from jaxlib import lapack

    lapack._lapack.initialize()
