"""Stand-ins for private classes that old pickles name, once the real ones are gone.

A pickle finds each class by its module and name, so both must exist for it to load at all. A
stand-in only holds the arrays, for the user to read and for `jaxga.restore` to migrate.
"""

import collections
import importlib
import sys
import types
from typing import Any, NoReturn

from jaxga._pytree import Frozen

_PORTFOLIO = "jaxga.algorithms.portfolio"
# Modules that old pickles name, and where their contents are now.
_MOVED = {
    "jaxga._history": "jaxga._engine.history",
    "jaxga._result": "jaxga._engine.result",
    "jaxga._run": "jaxga._engine.run",
    "jaxga._run_trials": "jaxga._engine.run_trials",
    "jaxga._minimize": "jaxga._search",
    "jaxga._minimize.api": "jaxga._search.minimize",
    "jaxga._minimize.result": "jaxga._search.result",
}
# Each class by module and name, with its kind and its fields.
_RETIRED: dict[tuple[str, str], tuple[type, str]] = {
    (f"{_PORTFOLIO}.algorithm", "PortfolioSearch"): (
        Frozen,
        "population fitness gaussian draw ensemble brood brood_fitness control window step "
        "best_genes",
    ),
    (f"{_PORTFOLIO}.gaussian", "Gaussian"): (tuple, "mean factor path drift stretch"),
    (f"{_PORTFOLIO}.gaussian", "Draw"): (tuple, "z steps"),
    (f"{_PORTFOLIO}.progress", "Window"): (tuple, "best level"),
    (f"{_PORTFOLIO}.lineup", "Hints"): (tuple, "margins gradients descent_only"),
}


def install() -> None:
    """Puts a stand-in wherever a pickle would no longer find its class."""
    for old, new in _MOVED.items():
        sys.modules[old] = _alias(old, new)
    for (home, name), (kind, fields) in _RETIRED.items():
        try:
            module = importlib.import_module(home)
        except ModuleNotFoundError:
            module = sys.modules[home] = types.ModuleType(home, "Kept for old pickles.")
        if not hasattr(module, name):
            setattr(module, name, stand_in(home, name, kind, fields.split()))
    # The second release had this attribute, which only `minimize` set. Nothing reads it now.
    hints = importlib.import_module(f"{_PORTFOLIO}.lineup").Hints(0, False, False)
    importlib.import_module(_PORTFOLIO).Portfolio.hints = hints


def _alias(old: str, new: str) -> types.ModuleType:
    """Returns a module that loads the real one only when a pickle asks for a name in it."""

    def find(name: str) -> object:
        if name.startswith("__"):  # Tools ask every module for its file.
            raise AttributeError(name)
        return getattr(importlib.import_module(new), name)

    alias = types.ModuleType(old, "Kept for old pickles.")
    vars(alias)["__getattr__"] = find
    return alias


def stand_in(home: str, name: str, kind: type, fields: list[str]) -> type:
    """Returns a pytree class with these fields, which is a named tuple or a `Frozen`."""
    if kind is tuple:
        return collections.namedtuple(name, fields, module=home)
    members = {"__module__": home, "__annotations__": dict.fromkeys(fields, Any)}
    return type(name, (Frozen,), members | {"__getattr__": _needs_restoring})


def _needs_restoring(search: Any, name: str) -> NoReturn:
    raise AttributeError(
        f"this {type(search).__name__} has no {name!r}, as an earlier jaxga stored it: to go on "
        "from it, use state = jaxga.restore(algo, state)"
    )
