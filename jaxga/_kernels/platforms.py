"""Chooses between forms of one computation: one for a CPU, and one for a GPU or a TPU."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal, TypeVar

import jax
from jax import lax

T = TypeVar("T")

# JAX makes this setting part of the key of every trace that it caches.
_FORMS = jax.make_user_context(default_value=None)


def per_platform(*args: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Returns `cpu(*args)` or `accelerator(*args)`, which must agree up to rounding.

    Both are traced, and only the one for the platform that the program is compiled for is kept.
    """
    if _FORMS.value is None:
        return lax.platform_dependent(*args, cpu=cpu, default=accelerator)
    return (cpu if _FORMS.value == "cpu" else accelerator)(*args)


def special_on_tpu(*args: Any, tpu: Callable[..., T], elsewhere: Callable[..., T]) -> T:
    """Is `per_platform` for the few kernels in which a TPU differs from a GPU too."""
    if _FORMS.value in (None, "accelerator"):
        return lax.platform_dependent(*args, tpu=tpu, default=elsewhere)
    return (tpu if _FORMS.value == "tpu" else elsewhere)(*args)


def only_forms(forms: Literal["cpu", "accelerator", "tpu"]) -> AbstractContextManager[Any]:
    """Returns a scope in which only these forms are traced, whatever the platform.

    That saves tracing time where the platform is known, and lets a CPU test the other forms.
    "accelerator" suits both a GPU and a TPU, and on a CPU it runs the GPU's forms.
    The outermost scope wins, so a test overrides the library's own choice.
    """
    return _FORMS(_FORMS.value or forms)
