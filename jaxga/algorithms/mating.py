"""Where operators meet spaces: nearest images going in, repairs coming out."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.ranking import NO_ROW
from jaxga._kernels.shuffle import shuffled
from jaxga._kernels.xla import any_lane, materialize, put_rows, take_rows
from jaxga.crossover import BLX, Box
from jaxga.crossover._base import Crossover, Frame, litter_size
from jaxga.mutation import Context, Mutation, TypeI, TypeII
from jaxga.mutation._base import apply_mutation
from jaxga.spaces import Bounded, Quotient, Space, Torus
from jaxga.spaces._base import along

_LARGE_BROOD = 8
_ADDITIVE = (TypeI, TypeII)
_GENE_BY_GENE = (Bounded, Quotient, Torus, BLX, Box, TypeI, TypeII)


def treats_genes_alike(*parts: Space | Crossover | Mutation) -> bool:
    """Says whether all these work gene by gene, with no regard to where a row ends."""
    return all(type(part) in _GENE_BY_GENE for part in parts)


def draw_families(key: Array, size: int, families: int, parents: int) -> Array:
    """Picks (parents, families) rows of a population.

    The first two rows of all the families are disjoint. Further parents are other random members,
    distinct within their family.
    """
    positions = np.arange(parents)[:, None] + 2 * np.arange(families)
    return shuffled(key, size, positions % size)


def breed(crossover: Crossover, space: Space, key: Array, parents: Array, count: int) -> Array:
    """Makes (count, families, dim) children in range, from (parents, families, dim) genes."""
    draw = crossing(crossover, space, key, parents, count)
    children = confine(space, key, draw, parents[:1], crossover.genewise)
    # Glued bounds are one point. Always write it as the lower bound, or two equal parents could
    # seem a whole period apart.
    lower, upper = (along(bound, children) for bound in space.gene_bounds)
    return jnp.where(along(space.glued, children) & (children >= upper), lower, children)


def crossing(
    crossover: Crossover, space: Space, key: Array, parents: Array, count: int
) -> Callable[[Array], Array]:
    """Returns a function from a key to the children of `breed`, before any repair."""
    parents = parents[:, None]
    anchor = parents[:1]
    # On a glued space, each parent moves by whole periods to lie nearest the first, the anchor.
    if len(parents) == 2:  # It is quicker to leave the anchor out, as it never moves.
        parents = jnp.concatenate([anchor, space.nearest(parents[1:], anchor)])
    else:
        parents = space.nearest(parents, anchor)
    if count >= _LARGE_BROOD:  # Otherwise the compiler repeats that move for every child.
        parents = materialize(parents)
    glued = along(space.glued, anchor[0])
    lower, upper = (along(bound, anchor[0]) for bound in space.gene_bounds)
    frame = Frame(
        width=along(space.width, anchor[0]),
        lower=jnp.where(glued, -jnp.inf, lower),
        upper=jnp.where(glued, jnp.inf, upper),
    )
    litter = litter_size(crossover, key, parents, frame)
    shape = (-(-count // litter), *parents.shape[2:])

    def draw(key: Array) -> Array:
        # The children of one crossover (a litter) stay side by side. UNDX's two lie on opposite
        # sides of their parents' centre, and MGG breaks ties by position. On a plateau of f the
        # population keeps its spread only if such pairs tend to survive together.
        litters = crossover.cross(key, parents, shape, frame).swapaxes(0, 1)
        return litters.reshape(-1, *shape[1:])[:count]

    return draw


def mutate(
    mutations: tuple[Mutation, ...],
    space: Space,
    keys: Array,
    genes: Array,
    parent_gap: Array,
    generation: Array,
) -> Array:
    """Applies each mutation, with its own key, to (batch, dim) genes, and repairs after each."""
    lower, upper = (along(bound, genes) for bound in space.gene_bounds)
    edges = along(space.edges[0], genes), along(space.edges[1], genes)
    context = Context(lower, upper, along(space.width, genes), parent_gap, generation, edges)
    for done, (key, mutation) in enumerate(zip(keys, mutations, strict=True), 1):
        draw = partial(apply_mutation, mutation, genes, context)
        # If the next mutation only adds noise, wrapping once after both gives the same genes.
        deferred = space.glued is True and done < len(keys) and type(mutations[done]) in _ADDITIVE
        genes = draw(key) if deferred else confine(space, key, draw, genes, genewise=True)
    return genes


def confine(
    space: Space, key: Array, draw: Callable[[Array], Array], origin: Array, genewise: bool
) -> Array:
    """Returns `draw(key)` within the space's range, by the space's rule.

    Where that rule is to resample, what falls outside is drawn again: single genes if `genewise`,
    otherwise whole children, which lie along axis 0. After `space.redraws` tries it is clipped.
    """
    genes, cap = draw(key), space.redraws
    if cap is None:
        return space.repair(genes, origin)

    def redraw(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, genes = carry
        fresh = draw(random.split(key, 1, tries)[0])
        if genewise:
            return tries + 1, jnp.where(space.strays(genes), fresh, genes)
        broods = (each.reshape(len(genes), -1, space.dim) for each in (genes, fresh))
        refilled = jax.vmap(partial(refill_brood, space), 1, 1)(*broods)
        return tries + 1, refilled.reshape(genes.shape)

    def unsettled(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < cap) & any_lane(space.strays(carry[1]))

    return space.repair(lax.while_loop(unsettled, redraw, (jnp.int32(1), genes))[1], origin)


def refill_brood(space: Space, brood: Array, fresh: Array) -> Array:
    """Replaces a family's strays by fresh children in range. Any of them will do for any stray."""
    stray, usable = space.strays(brood).any(axis=1), ~space.strays(fresh).any(axis=1)
    place, found = jnp.cumsum(jnp.stack([stray, usable]), axis=1, dtype=np.int32) - 1
    rows = lax.iota(np.int32, len(brood))
    sources = take_rows(
        put_rows(rows, jnp.where(usable, found, NO_ROW), rows), jnp.maximum(place, 0)
    )
    return jnp.where((stray & (place <= found[-1]))[:, None], take_rows(fresh, sources), brood)
