"""Has a CPU run a whole small program as one kernel.

XLA otherwise runs each fused loop as a task of its own, shared among threads. For a few hundred
loops over a few dozen numbers, that costs several times what the arithmetic does. XLA marks its own
small `while` loops in the same way.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxga._runtime.versions import CPU_HAS_OLDER_EMITTERS


def in_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns an equal function, to be compiled with `library_kernels=False`.

    It must return a tuple that starts with an array, and must not sort or call LAPACK or the host.
    """
    if not CPU_HAS_OLDER_EMITTERS:
        return function

    def marked(*arguments: Any) -> Any:
        first, *others = jax.jit(function)(*arguments)
        # This marks the operation that made `first`, which is the call.
        return set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *others

    return marked
