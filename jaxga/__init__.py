"""Real-coded genetic algorithms for bounded black-box optimisation, as batched tensors in JAX."""

import importlib as _importlib
import typing as _typing

from jaxga import crossover, mutation, problems, selection, spaces
from jaxga._engine.history import History
from jaxga._engine.result import Result, Status
from jaxga._engine.run import run
from jaxga._engine.run_trials import run_trials
from jaxga._kinds.choice import Choice
from jaxga._kinds.number import Integer, Real
from jaxga._kinds.permutation import Permutation
from jaxga._objective import Constrained, Noisy, Separable
from jaxga._stored import restore
from jaxga._stored import retired as _retired
from jaxga._version import __version__ as __version__
from jaxga.algorithms.base import Algorithm, State
from jaxga.algorithms.bes import BES
from jaxga.algorithms.chc import CHC
from jaxga.algorithms.de import DE
from jaxga.algorithms.dpmbga import DPMBGA
from jaxga.algorithms.emgg import EMGG
from jaxga.algorithms.es import ES
from jaxga.algorithms.fronts import NSGA2
from jaxga.algorithms.g3 import G3
from jaxga.algorithms.ga import GA
from jaxga.algorithms.islands import Islands
from jaxga.algorithms.jgg import JGG
from jaxga.algorithms.mgg import MGG
from jaxga.algorithms.openes import OpenES
from jaxga.algorithms.portfolio import Portfolio

_retired.install()

if _typing.TYPE_CHECKING:
    from jaxga import bias, plots
    from jaxga._search.minimize import minimize
    from jaxga._search.pareto import pareto
    from jaxga._search.result import MinimizeResult
    from jaxga._search.study.search import Search

# These are loaded on first use. Most programs need few of them, and a worker process needs none.
_HOMES = {
    "MinimizeResult": "jaxga._search.result",
    "Search": "jaxga._search.study.search",
    "minimize": "jaxga._search.minimize",
    "pareto": "jaxga._search.pareto",
}

__all__ = [
    "BES",
    "CHC",
    "DE",
    "DPMBGA",
    "EMGG",
    "ES",
    "G3",
    "GA",
    "JGG",
    "MGG",
    "NSGA2",
    "Algorithm",
    "Choice",
    "Constrained",
    "History",
    "Integer",
    "Islands",
    "MinimizeResult",
    "Noisy",
    "OpenES",
    "Permutation",
    "Portfolio",
    "Real",
    "Result",
    "Search",
    "Separable",
    "State",
    "Status",
    "bias",
    "crossover",
    "minimize",
    "mutation",
    "pareto",
    "plots",
    "problems",
    "restore",
    "run",
    "run_trials",
    "selection",
    "spaces",
]


def __getattr__(name: str) -> _typing.Any:
    if name in _HOMES:
        return globals().setdefault(name, getattr(_importlib.import_module(_HOMES[name]), name))
    # These two need SciPy and Matplotlib, which are slow to load.
    if name in ("bias", "plots"):
        return _importlib.import_module(f"jaxga.{name}")
    raise AttributeError(f"module 'jaxga' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
