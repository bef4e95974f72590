"""Search spaces: the user's box, and what happens at its boundary."""

from jaxga.spaces._base import Space
from jaxga.spaces._bounded import Bounded
from jaxga.spaces._extended import Extended
from jaxga.spaces._mirrored import Mirrored
from jaxga.spaces._quotient import Quotient
from jaxga.spaces._torus import Torus

__all__ = ["Bounded", "Extended", "Mirrored", "Quotient", "Space", "Torus"]
