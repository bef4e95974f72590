"""How hard a CPU's compiler should try. For many searches, compiling takes longer than running."""

import enum
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga._runtime.tracing import traces_in
from jaxga._runtime.versions import CPU_HAS_OLDER_EMITTERS, subjaxprs

_MOST_CHEAP_WORK = 2000
_MOST_CHEAP_WORK_A_VARIABLE = 100


class Effort(enum.IntEnum):
    """What a program deserves, least first."""

    ONCE = 0  # It runs once, on small arrays.
    LIGHT = 1  # Half the time of FULL to compile, and as fast on small arrays.
    BRISK = 2  # As fast as FULL for our own kernels, though not for every objective.
    FULL = 3


def effort_for(f: Any, dim: int) -> Effort:
    """BRISK if the traced functions in `f` work on so few numbers that they matter little."""
    work = sum(_work(traced.code.jaxpr) for traced in traces_in(f))
    cheap = work <= max(_MOST_CHEAP_WORK, _MOST_CHEAP_WORK_A_VARIABLE * dim)
    return Effort.BRISK if cheap else Effort.FULL


def jit(
    function: Callable[..., Any],
    effort: Effort,
    platform: str,
    *,
    split_kernels: bool = True,
    **settings: Any,
) -> Any:
    """Is `jax.jit` with that effort, wherever the user's XLA_FLAGS do not say otherwise.

    `split_kernels` lets a CPU share one kernel among threads, which pays only if cores are idle.
    JAX takes compiler options only for an outermost call, so this is not for pure functions.
    """
    options: dict[str, Any] = {}
    if platform == "cpu":
        if effort <= Effort.LIGHT:
            options["xla_backend_optimization_level"] = int(effort)
        else:
            options["xla_cpu_prefer_vector_width"] = 512  # Only a wish: narrower CPUs ignore it.
        # The older emitters compile 40% sooner, but can take twice as long over a scatter.
        if effort != Effort.FULL and CPU_HAS_OLDER_EMITTERS:
            options["xla_cpu_use_fusion_emitters"] = False
        if not split_kernels:
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in options.items() if name not in flags}
    return jax.jit(function, compiler_options=options, **settings)


shared_jit = functools.cache(jit)


def _work(jaxpr: Any) -> float:
    """Counts the numbers that a call reads. A loop may read any amount."""
    if any(equation.primitive.name in ("scan", "while") for equation in jaxpr.eqns):
        return np.inf
    read = sum(variable.aval.size for equation in jaxpr.eqns for variable in equation.invars)
    return read + sum(map(_work, subjaxprs(jaxpr)))
