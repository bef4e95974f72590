"""Builds the algorithm that `method` names, and chooses the one for "auto"."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Literal

from jaxga import _checks
from jaxga._evaluate.workers.pool import worker_count
from jaxga._problem.problem import Problem
from jaxga.algorithms import mixed
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.bes import BES
from jaxga.algorithms.chc import CHC
from jaxga.algorithms.de import DE
from jaxga.algorithms.dpmbga import DPMBGA
from jaxga.algorithms.emgg import EMGG
from jaxga.algorithms.es import ES
from jaxga.algorithms.g3 import G3
from jaxga.algorithms.ga import GA
from jaxga.algorithms.jgg import JGG
from jaxga.algorithms.mgg import MGG
from jaxga.algorithms.noisy.algorithm import NoisyES
from jaxga.algorithms.openes import OpenES
from jaxga.algorithms.portfolio import Portfolio
from jaxga.algorithms.surrogate import Surrogate
from jaxga.algorithms.wide import width_for_accelerator
from jaxga.spaces import Space

if TYPE_CHECKING:
    from jaxga._search.plan import Plan

Method = Literal[
    "auto", "chc", "mgg", "emgg", "dpmbga", "bes", "ga", "jgg", "g3", "de", "es", "openes"
]


def _batch(width: int) -> dict[str, int]:
    return {"batch_size": width}


# Each method's class, and the settings that give it a batch of so many points, or just under.
METHODS: dict[str, tuple[Callable[..., Algorithm], Callable[[int], dict[str, int]]]] = {
    "auto": (Portfolio, _batch),
    "chc": (CHC, lambda width: {"population_size": 2 * width}),
    "mgg": (MGG, lambda width: {"children": width}),
    "emgg": (EMGG, lambda width: {"population_size": width}),
    "dpmbga": (DPMBGA, lambda width: {"population_size": width, "islands": _islands(width)}),
    "bes": (BES, lambda width: {"population_size": width}),
    "ga": (GA, lambda width: {"population_size": max(width, 60), "children": width}),
    "jgg": (JGG, lambda width: {"children": width}),
    "g3": (G3, lambda width: {"children": width}),
    "de": (DE, _batch),
    "es": (ES, _batch),
    "openes": (OpenES, _batch),
}
_LEAST_PORTFOLIO_WIDTH = 6


def build_algorithm(plan: "Plan", space: Space, compiled: bool) -> Algorithm:
    """Returns a named algorithm at the width that suits, or the one that a function builds."""
    if callable(plan.method):
        return _built_by(plan.method, space)
    if isinstance(plan.method, Algorithm):
        raise TypeError(
            "method must be a name or a function of the space, since minimize builds the "
            f"space: pass lambda space: jaxga.{type(plan.method).__name__}(space, ...)"
        )
    name = _checks.choice("method", plan.method, METHODS)
    stored = plan.stored if plan.stored is not None and plan.stored.has_called_f else None
    build: Callable[[int | None], Algorithm] = partial(_named, name, space)
    if name == "auto" and stored is None:
        build = partial(default_algorithm, space, plan.problem, plan.budget, compiled)
    elif name == "auto" and stored is not None:  # A search keeps its kind, whatever its budget now.
        build = partial(by_class_name, stored.method, space, plan.problem)
    algo = build(plan.batch_size)
    if plan.batch_size is not None:
        return algo
    if stored is not None:  # It keeps its width too, whatever the workers or the device now.
        differs = stored.method == type(algo).__name__ and stored.batch_size != algo.batch_size
        return build(stored.batch_size) if differs else algo
    width = min(worker_count(plan.workers) or 1, plan.budget)
    if compiled and name == "auto" and plan.mesh.devices.flat[0].platform != "cpu":
        trials_on_device = -(-plan.trials // plan.mesh.size)
        width = width_for_accelerator(space.dim, plan.budget) // trials_on_device
    return build(width) if width > algo.batch_size else algo


def default_algorithm(
    space: Space, problem: Problem, budget: int, compiled: bool, width: int | None
) -> Algorithm:
    """Returns the search for `method="auto"`."""
    if problem.noisy:
        return by_class_name("NoisyES", space, problem, width)
    scale = problem.variables.scale
    algo = mixed.algorithm_for(
        space,
        budget,
        width,
        constrained=bool(problem.limits),
        compiled=compiled,
        from_x0=problem.variables.x0 is not None,
        logarithmic=scale is not None and bool(scale.log.any()),
    )
    too_narrow = width is not None and width < _LEAST_PORTFOLIO_WIDTH
    return algo or by_class_name("Mixed" if too_narrow else "Portfolio", space, problem, width)


def by_class_name(name: str, space: Space, problem: Problem, width: int | None) -> Algorithm:
    """Returns one of the searches that "auto" may choose. Any other name gives `Portfolio`."""
    kinds: dict[str, Callable[..., Algorithm]] = {
        "Surrogate": Surrogate,
        "Mixed": mixed.Mixed,
        "NoisyES": partial(NoisyES, shared=problem.form.shared),
    }
    return kinds.get(name, Portfolio)(space, **{} if width is None else _batch(width))


def _named(name: str, space: Space, width: int | None) -> Algorithm:
    kind, settings = METHODS[name]
    return kind(space, **{} if width is None else settings(width))


def _islands(width: int) -> int:
    """The most islands of at least 16 members among which a population divides evenly."""
    return next(count for count in range(max(1, width // 16), 0, -1) if width % count == 0)


def _built_by(method: Callable[[Space], Algorithm], space: Space) -> Algorithm:
    algo = method(space)
    if not isinstance(algo, Algorithm) or (algo.space.dim, algo.space.dtype) != (
        space.dim,
        space.dtype,
    ):
        raise TypeError(f"method must return an algorithm on the space it is given, got {algo!r}")
    return algo
