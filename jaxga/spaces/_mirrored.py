"""Boundary extension by mirroring."""

from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, PyTree

from jaxga import _checks
from jaxga.spaces._base import BoxOptions, along
from jaxga.spaces._bounded import Bounded, RepairRule


def mirror(genes: Array, lower: Array, upper: Array) -> Array:
    """Reflects genes that lie up to one box width outside the box back into it."""
    lower, upper = along(lower, genes), along(upper, genes)
    return jnp.where(
        genes < lower, 2 * lower - genes, jnp.where(genes > upper, 2 * upper - genes, genes)
    )


class Mirrored(Bounded):
    """A wider box whose margins mirror the inside, which moves edge optima inward (BEM).

    The method is Tsutsui's, as described by Someya and Yamamura in "Robust evolutionary algorithms
    with toroidal search space conversion for function optimization".

    Args:
        lower, upper, **box: As for `Space`.
        extension: Genes range over (1 + extension) times the box's width.
        sample_margin: Whether the first population covers the margins too (BEMe).
        repair, max_redraws: As for `Bounded`, at the outer walls.

    >>> import jax.numpy as jnp, jaxga
    >>> jaxga.spaces.Mirrored([0], [8]).decode(jnp.array([8.5]))
    Array([7.5], dtype=float32)
    """

    extension: Any
    sample_margin: Any

    def __init__(
        self,
        lower: PyTree[ArrayLike],
        upper: PyTree[ArrayLike] | None = None,
        *,
        extension: float = 0.25,
        sample_margin: bool = False,
        repair: RepairRule = "resample",
        max_redraws: int = 100,
        **box: Unpack[BoxOptions],
    ) -> None:
        super().__init__(lower, upper, repair=repair, max_redraws=max_redraws, **box)
        self.extension = _checks.number("extension", extension, 0, 1)
        self.sample_margin = bool(sample_margin)

    @property
    def gene_bounds(self) -> tuple[Array, Array]:
        lower, upper = self.edges
        margin = self._unless_periodic(self.width * jnp.asarray(self.extension, self.dtype) / 2)
        return lower - margin, upper + margin

    def sample(self, key: Array, count: int) -> Array:
        bounds = jnp.where(self.sample_margin, jnp.stack(self.gene_bounds), jnp.stack(self.edges))
        return self._sample_between(key, count, *bounds)

    def decode(self, genes: Array) -> Array:
        return super().decode(mirror(genes, *self.edges))
