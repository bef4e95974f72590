"""Crossovers. Any function `(key, parents) -> children` can stand in for one: see `Crossover`."""

from jaxga.crossover._base import Crossover
from jaxga.crossover._blend import BLX, Box
from jaxga.crossover._cmx import CMX
from jaxga.crossover._line import Line, Linear
from jaxga.crossover._parent_centric import SBX, Fuzzy
from jaxga.crossover._pcx import PCX
from jaxga.crossover._rex import REX
from jaxga.crossover._spx import SPX
from jaxga.crossover._undx import UNDX
from jaxga.crossover._undxm import UNDXm
from jaxga.crossover._uniform import Uniform

__all__ = [
    "BLX",
    "CMX",
    "PCX",
    "REX",
    "SBX",
    "SPX",
    "UNDX",
    "Box",
    "Crossover",
    "Fuzzy",
    "Line",
    "Linear",
    "UNDXm",
    "Uniform",
]
