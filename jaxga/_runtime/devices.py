"""Moving arrays between the host and a mesh of devices, which may span several hosts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxga._runtime import resources


def flat_mesh(mesh: Mesh | None) -> Mesh:
    """Returns a mesh of one axis over the given mesh's devices, or over all of them."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh, got {mesh!r}")
    return Mesh(np.ravel(jax.devices() if mesh is None else mesh.devices), ("devices",))


def shard(tree: Any, mesh: Mesh) -> Any:
    """Splits host arrays, which every host holds whole, along their first axis."""
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names[0]))
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree
    )


def replicated(tree: Any, mesh: Mesh | None) -> Any:
    """Gives each device the whole of some small arrays: one exchange, not one for each slice."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def map_rows(fn: Callable[..., Any], mesh: Mesh | None, shared: Any, *stacked: Any) -> Any:
    """Maps `fn(shared, *rows)` over the first axis, each device of a flat mesh taking its share.

    Rows are padded, with copies of the last, to a multiple of the devices; so are the results.
    """
    mapped = jax.vmap(fn, in_axes=(None, *[0] * len(stacked)))
    if mesh is None:
        return mapped(shared, *stacked)

    def padded(leaf: Any) -> Any:
        if (missing := -len(leaf) % mesh.size) == 0:
            return leaf
        return replicated(jnp.concatenate([leaf, jnp.repeat(leaf[-1:], missing, 0)]), mesh)

    split = PartitionSpec(mesh.axis_names[0])
    specs = (PartitionSpec(), *[split] * len(stacked))
    sharded = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(shared, *jax.tree.map(padded, stacked))


def to_host(tree: Any) -> Any:
    """Returns whole NumPy copies of sharded arrays, on every host."""
    if all(leaf.is_fully_addressable for leaf in jax.tree.leaves(tree)):
        return jax.tree.map(np.array, jax.device_get(tree))
    return multihost_utils.process_allgather(tree, tiled=True)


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
