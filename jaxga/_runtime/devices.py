"""Moving arrays between the host and a mesh of devices, which may span several hosts."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxga._pytree import is_key
from jaxga._runtime import resources


def default_devices() -> list[Any]:
    """All the devices, unless `jax.default_device` names one of them or another platform."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def flat_mesh(mesh: Mesh | None) -> Mesh:
    """Returns a mesh of one axis over the given mesh's devices, or over the default ones."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh, got {mesh!r}")
    return Mesh(np.ravel(default_devices() if mesh is None else mesh.devices), ("devices",))


def shard(tree: Any, mesh: Mesh) -> Any:
    """Splits host arrays, which every host holds whole, along their first axis."""
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names[0]))
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree
    )


def to_host(tree: Any) -> Any:
    """Returns whole NumPy copies of sharded arrays, on every host."""
    if all(leaf.is_fully_addressable for leaf in jax.tree.leaves(tree)):
        return jax.tree.map(lambda x: x if is_key(x) else np.array(x), jax.device_get(tree))
    return jax.tree.map(np.array, multihost_utils.process_allgather(tree, tiled=True))


def memory_bytes(mesh: Mesh) -> float:
    """The least memory of any device. Hosts agree on it, or they would cut work differently."""
    own = np.float32(_local_memory_bytes(mesh))
    return float(multihost_utils.process_allgather(own).min() if mesh.is_multi_process else own)


def _local_memory_bytes(mesh: Mesh) -> float:
    """What the user chose, or what the device reports. CPU devices share their host's memory."""
    reported = (mesh.local_devices[0].memory_stats() or {}).get("bytes_limit")
    return (
        resources.chosen_memory() or reported or resources.host_memory() / len(mesh.local_devices)
    )
