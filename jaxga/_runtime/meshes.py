"""Gets along with the user's own devices: arrays that they placed, and `jax.set_mesh`.

Trials and islands are spread over a mesh of our own, and JAX allows one mesh in a program. So the
user's arrays are copied to ours. If f's data is itself split over the devices in a way that is
part of f's code (JAX's *explicit* sharding), the data keeps the devices and nothing else is split.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh

from jaxga._layout import in_key_order, unsorted_key_order
from jaxga._runtime import devices

T = TypeVar("T")


def in_users_mesh() -> bool:
    """Says whether a `jax.set_mesh` applies here."""
    return not get_abstract_mesh().empty


def outside_any_mesh() -> contextlib.AbstractContextManager[Any]:
    """Returns a scope, for use outside `jit`, in which the user's `jax.set_mesh` does not apply."""
    if not in_users_mesh():
        return contextlib.nullcontext()
    return jax.set_mesh(Mesh(np.empty((), object), ()))


def built_outside_mesh(build: Callable[[], T]) -> T | None:
    """Returns `build()`, traced outside the user's mesh, or None if it depends on that mesh."""
    in_mesh = in_users_mesh()
    try:
        with outside_any_mesh():
            built = build()
            return unplaced(built) if explicit_mesh_of(built) is None else None
    except Exception:
        # f may name the mesh's axes, or a `jit` may hold us inside it. Any other error will come
        # again when the caller builds inside the mesh.
        if in_mesh:
            return None
        raise


def explicit_mesh_of(tree: Any) -> Mesh | AbstractMesh | None:
    """Returns the mesh that is part of the type of any array in the tree, if any."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
            return mesh if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh  # type: ignore[attr-defined]
    return None


@contextlib.contextmanager
def inside_mesh_of(tree: Any) -> Iterator[None]:
    """A scope in which new arrays can be combined with those of the tree."""
    mesh = None if in_users_mesh() else explicit_mesh_of(tree)
    with contextlib.ExitStack() as scope:
        if isinstance(mesh, Mesh):
            with contextlib.suppress(ValueError):  # Under `jit`, only an abstract mesh can be set.
                scope.enter_context(jax.set_mesh(mesh))
            mesh = mesh.abstract_mesh
        if mesh is not None:
            scope.enter_context(jax.sharding.use_abstract_mesh(mesh))
        yield


def whole_on_each_device(tree: Any) -> Any:
    """Under an explicit mesh, says so in the arrays' types. JAX 0.7 leaves it out of new arrays."""
    if not get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, PartitionSpec()), tree)


def unplaced(tree: Any, unless_on: Mesh | None = None) -> Any:
    """Copies arrays that are tied to certain devices, so that JAX may put them on any."""

    def is_tied(leaf: Any) -> bool:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
            return False
        if unless_on is not None and isinstance(leaf.sharding, NamedSharding):
            own, wanted = leaf.sharding.mesh.devices, unless_on.devices  # type: ignore[union-attr]
            return list(own.flat) != list(wanted.flat) and explicit_mesh_of(leaf) is None
        return leaf.committed

    def freed(leaf: Any) -> Any:
        if not is_tied(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = devices.to_host(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        return jnp.asarray(devices.to_host(leaf))

    if not any(map(is_tied, jax.tree.leaves(tree))):
        return tree
    return in_key_order(jax.tree.map(freed, tree), unsorted_key_order(tree))


def fitted_to(mesh: Mesh | None, tree: Any) -> Any:
    """Frees the arrays that are tied to other devices than the mesh's, if there is one."""
    return tree if mesh is None else unplaced(tree, unless_on=mesh)


def replicated(tree: Any, mesh: Mesh | None) -> Any:
    """Gives each device the whole of some small arrays: one exchange, not one for each slice."""
    if mesh is None or in_users_mesh():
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

    rows, users = jax.tree.map(padded, stacked), get_abstract_mesh()
    if users.empty:
        split = PartitionSpec(mesh.axis_names[0])
        specs = (PartitionSpec(), *[split] * len(stacked))
        sharded = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        return sharded(shared, *rows)
    # Code that was traced under the user's mesh cannot enter a `shard_map`. The compiler may
    # still split it over that mesh's automatic axes.
    if users.auto_axes and users.size == mesh.size:
        rows = jax.lax.with_sharding_constraint(rows, PartitionSpec(users.auto_axes))
    return mapped(shared, *rows)
