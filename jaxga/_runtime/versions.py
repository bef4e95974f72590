"""All that differs between the JAX versions that we support: 0.7.2 to the newest."""

import importlib
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.extend.core

# Until 0.12 the CPU compiler removes an `optimization_barrier` before it fuses kernels.
CPU_FUSES_THROUGH_BARRIERS = jax.__version_info__ < (0, 12)
# Until 0.11 the CPU compiler has a second, older code generator, which compiles sooner.
CPU_HAS_OLDER_EMITTERS = jax.__version_info__ < (0, 11)

# Yields the jaxprs directly inside a jaxpr, such as the bodies of its loops.
subjaxprs = getattr(jax.extend.core, "subjaxprs", None) or vars(jax.core)["subjaxprs"]

_X64_HOME: Any = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
# How a user of this JAX spells the scope, for error messages.
X64_SCOPE = f"with {_X64_HOME.__name__}.enable_x64():"


def enable_x64(enabled: bool = True) -> AbstractContextManager[Any]:
    """Returns a scope in which this thread computes in 64 bits, or in 32."""
    return _X64_HOME.enable_x64(enabled)


def x64_enabled() -> bool:
    """Says whether this thread computes in 64 bits now."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8
