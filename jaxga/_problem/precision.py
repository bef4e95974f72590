"""The precision of a search, and the scope that JAX needs for it."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxga._runtime import meshes
from jaxga._runtime.versions import enable_x64, x64_enabled

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def read_dtype(dtype: Any) -> np.dtype | None:
    """Returns the precision that the user asks for, if any."""
    if dtype is not None and dtype not in (SINGLE, DOUBLE):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
    return None if dtype is None else np.dtype(dtype)


def users_own() -> np.dtype:
    """The precision in which the user's own calls of JAX code compute."""
    return DOUBLE if x64_enabled() else SINGLE


def is_same_in_all_threads() -> bool:
    """Says whether the user's precision is JAX's global setting, and not that of a scope."""
    with ThreadPoolExecutor(1) as other:
        return other.submit(x64_enabled).result() == x64_enabled()


def scope(dtype: np.dtype) -> contextlib.AbstractContextManager[Any]:
    """Lets our programs compute in `dtype`, on devices of our choice.

    The user's Python code runs outside it, except to be traced.
    """
    mode = enable_x64(dtype == DOUBLE or x64_enabled())
    # A search on the host enters this in every step, so the usual case is kept quick.
    return _outside_mesh(mode) if meshes.in_users_mesh() else mode


@contextlib.contextmanager
def _outside_mesh(mode: contextlib.AbstractContextManager[Any]) -> Iterator[None]:
    with mode, meshes.outside_any_mesh():
        yield
