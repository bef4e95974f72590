"""Decisions that the hosts of one computation must take alike.

Gathering a sharded array needs every host to take part. A host that gathered by its own clock, or
for its own terminal or file, would wait for the others for ever.
"""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh


class Hosts:
    """The hosts of a mesh, which must all make the same calls here. One host waits for nobody."""

    def __init__(self, mesh: Mesh | None) -> None:
        self.several = mesh is not None and mesh.is_multi_process

    def any(self, *flags: bool) -> tuple[bool, ...]:
        """Says of each flag whether any host has set it."""
        return tuple(map(bool, _from_each(flags).max(axis=0))) if self.several else flags

    def is_first(self, flag: bool) -> bool:
        """Says whether this is the first host that has set the flag."""
        if not self.several:
            return flag
        return bool(_from_each(flag).argmax() == jax.process_index()) and flag

    def first(self, content: bytes | None) -> bytes | None:
        """Gives every host the content of the first host that has any."""
        if not self.several:
            return content
        sizes = _from_each(-1 if content is None else len(content))
        source = (sizes >= 0).argmax()
        if sizes[source] <= 0:
            return None if sizes[source] < 0 else b""
        sends = bool(source == jax.process_index())
        own = (
            np.frombuffer(content, np.uint8) if sends and content else np.zeros(sizes[source], "u1")
        )
        return np.asarray(multihost_utils.broadcast_one_to_all(own, sends), np.uint8).tobytes()


def _from_each(value: Any) -> np.ndarray:
    """Stacks every host's small whole numbers."""
    return np.asarray(multihost_utils.process_allgather(np.asarray(value, np.int32)))
