"""Reads the states of released `Portfolio`s.

The first had no DESCENT, and in place of ADAPTIVE a third main kind, which ran `JGG`. In both, the
searchers took turns however wide the batch was.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxga._kernels.packing import pack
from jaxga.algorithms.de import DE, DESearch
from jaxga.algorithms.es.gaussian import Draw, Gaussian
from jaxga.algorithms.portfolio.algorithm import Portfolio
from jaxga.algorithms.portfolio.control import OPENING, Control, Window
from jaxga.algorithms.portfolio.lineup import Lineup
from jaxga.algorithms.portfolio.progress import Agreement, Lows, Run
from jaxga.algorithms.portfolio.schedule import ADAPTIVE, BLOCKS, KINDS, LOCAL, WIDE, Schedule
from jaxga.algorithms.portfolio.state import PortfolioState
from jaxga.algorithms.wide import WideSearch

# Today's kind for each old one, and then for "no leader".
_KIND_OF = np.array([WIDE, LOCAL, ADAPTIVE, BLOCKS, KINDS])
_OLD_KINDS, _OLD_JGG = 4, 2


def from_version_1(
    algo: Portfolio, old: Mapping[str, Any], best_x: Any, best_fitness: Any
) -> PortfolioState:
    """Every old run goes on: that of `JGG` as one of ADAPTIVE. A descent polishes the best."""
    lineup, dtype = Lineup.of(algo), algo.space.dtype
    blank, step = algo._first_state(jax.random.key(0), given=0), np.int32(old["step"])
    control, was_jgg = _control(old["control"])
    gaussian = Gaussian(*(old[f"gaussian/{name}"] for name in Gaussian._fields))
    draw, adaptive = Draw(old["draw/z"], old["draw/steps"]), blank.adaptive
    if lineup.es.diagonal:
        deviations = np.linalg.norm(gaussian.factor, axis=1)
        gaussian, draw = blank.gaussian._replace(mean=gaussian.mean, factor=deviations), blank.draw
    if was_jgg:
        adaptive = _with_members(lineup.adaptive, adaptive, old)
        control.opens[:BLOCKS], control.opens[ADAPTIVE] = True, adaptive.filling
        step = OPENING if control.schedule.active == WIDE else step
    state = blank.replace(
        population=old["population"],
        fitness=old["fitness"],
        gaussian=gaussian,
        draw=draw,
        adaptive=adaptive,
        best_genes=old["best_genes"],
        packed_control=pack(control, dtype),
    )
    lows = Lows(old["window/best"], old["window/level"])
    window = Window(step, lineup.window_length(state), max(step, 0), lows)
    return state.replace(packed_window=pack(window, dtype))


def widened(algo: Portfolio, old: Mapping[str, Any], best_x: Any, best_fitness: Any) -> WideSearch:
    """The wide search starts from the best point, and with the population of BLOCKS."""
    search = algo._wide.start_at(jax.random.key(0), old["best_genes"][None])
    return search.replace(population=old["population"], fitness=old["fitness"])


def _with_members(de: DE, blank: DESearch, old: Mapping[str, Any]) -> DESearch:
    """Starts from the best members of `JGG`, if it has enough."""
    fitness = old["ensemble/fitness"][: old["ensemble/filled"]]
    if len(fitness) < de.population_size:
        return blank
    rows = np.argsort(fitness)[: de.population_size]
    members = old["ensemble/population"][rows]
    return de.search_of(members, fitness[rows], True).replace(archive=members)


def _control(packed: np.ndarray) -> tuple[Control, bool]:
    """Also says whether the main run was one of `JGG`. A WIDE run then takes its place."""
    spent, runs, flags, run, (value, tolerance), votes, last = np.split(
        packed, np.cumsum([_OLD_KINDS, _OLD_KINDS, 4, 6, 2, _OLD_KINDS])
    )
    spent, runs, votes = (np.bincount(_KIND_OF[:-1], each, KINDS) for each in (spent, runs, votes))
    main, leader, on_blocks, blocks_gaining = flags.astype(int)
    main_opens, blocks_open, blocks_best, best = last
    was_jgg, is_blocks = main == _OLD_JGG, np.arange(KINDS) == BLOCKS
    main = WIDE if was_jgg else main
    schedule = Schedule.begin(packed.dtype)._replace(
        spent=spent,
        runs=runs,
        gaining=is_blocks & bool(blocks_gaining),
        main=main,
        active=BLOCKS if on_blocks else main,
        leader=_KIND_OF[leader],
        polishing=best < np.inf,
        unanimous=False,
    )
    blank, seen, latest = Run.begin(packed.dtype), Lows(*run[:2]), Lows(*run[2:4])
    control = Control(
        schedule=schedule,
        run=blank if was_jgg else blank._replace(seen=seen, last=latest, stalls=run[4]),
        agreement=Agreement(value, tolerance, votes),
        descents=Agreement.empty(1, packed.dtype),
        latest=np.where(is_blocks, blocks_best, np.inf),
        opens=np.array([main_opens] * BLOCKS + [blocks_open, True, True], bool),
        best=best,
    )
    return control, bool(was_jgg)
