"""The toroidal search space conversion."""

from jax import Array

from jaxga.spaces._base import Space
from jaxga.spaces._mirrored import mirror


class Torus(Space):
    """The box mirrored to twice its width, then glued: no boundary, no bias and no jump in f.

    From Someya and Yamamura, "Robust evolutionary algorithms with toroidal search space conversion
    for function optimization". The price is a mirror image of every optimum in each variable.
    It takes the arguments of `Space`.

    >>> import jax.numpy as jnp, jaxga
    >>> torus = jaxga.spaces.Torus([0], [8])
    >>> genes = torus.repair(jnp.array([13.0]))
    >>> float(genes[0]), float(torus.decode(genes)[0])
    (-3.0, 3.0)
    """

    @property
    def gene_bounds(self) -> tuple[Array, Array]:
        lower, upper = self.edges
        margin = self._unless_periodic(self.width / 2)
        return lower - margin, upper + margin

    @property
    def glued(self) -> bool:
        return True

    def decode(self, genes: Array) -> Array:
        return super().decode(mirror(genes, *self.edges))
