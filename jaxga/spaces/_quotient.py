"""The box with opposite faces glued."""

from jax import Array

from jaxga.spaces._base import Space


class Quotient(Space):
    """The box with each upper face glued to its lower one, so that no point is the centre.

    Any crossover that depends only on distances is unbiased here (Yoon, Kim, Moraglio and Moon,
    "A theoretical and empirical study on unbiased boundary-extended crossover for real-valued
    representation"). f may jump at the seam; `Extended` removes that. It takes the arguments of
    `Space`.

    >>> import jaxga
    >>> float(jaxga.spaces.Quotient([0], [10]).distance([1], [9]))
    2.0
    """

    @property
    def glued(self) -> Array | bool:
        return True
