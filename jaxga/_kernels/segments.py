"""Searches and sums over sorted vectors, whose equal entries form segments."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.platforms import per_platform
from jaxga._kernels.xla import MOST_PAIRS, put_rows


def search_sorted(ordered: Array, values: Array, side: str = "left") -> Array:
    """Is `jnp.searchsorted`. An accelerator would run a kernel for each step of a bisection."""

    def search(method: str) -> Array:
        return jnp.searchsorted(ordered, values, side=side, method=method).astype(np.int32)

    parallel = "compare_all" if len(ordered) * len(values) <= MOST_PAIRS else "scan_unrolled"
    return per_platform(cpu=lambda: search("scan"), accelerator=lambda: search(parallel))


def add_by_owner(totals: Array, owners: Array, terms: Array) -> Array:
    """Adds each term to its owner's total, in an order that is the same in every run.

    `owners` is sorted. A CPU's scatter adds the terms one by one, but a GPU's threads would race,
    and rounding would then make two runs of one seed differ.
    """

    def one_by_one(totals: Array, owners: Array, terms: Array) -> Array:
        return totals.at[owners].add(terms, indices_are_sorted=True)

    def by_pairs(totals: Array, owners: Array, terms: Array) -> Array:
        owned = lax.iota(owners.dtype, len(totals))[:, None] == owners[None]
        return totals + jnp.sum(jnp.where(owned, terms[None], 0), axis=1)

    def by_tree(totals: Array, owners: Array, terms: Array) -> Array:
        def join(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
            return right[0], jnp.where(left[0] == right[0], left[1], 0) + right[1]

        _, running = lax.associative_scan(join, (owners, terms))
        ends = jnp.where(jnp.append(owners[1:] != owners[:-1], True), owners, len(totals))
        return totals + put_rows(jnp.zeros_like(totals), ends, running)

    parallel = by_pairs if len(totals) * len(terms) <= MOST_PAIRS else by_tree
    return per_platform(totals, owners, terms, cpu=one_by_one, accelerator=parallel)
