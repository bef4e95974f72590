"""Who breeds and who survives in `GA`. Plain functions can stand in: see the two base classes."""

from jaxga.selection._parents import Proportionate, Ranking, Selection, Tournament
from jaxga.selection._survival import MuCommaLambda, MuPlusLambda, Survival

__all__ = [
    "MuCommaLambda",
    "MuPlusLambda",
    "Proportionate",
    "Ranking",
    "Selection",
    "Survival",
    "Tournament",
]
