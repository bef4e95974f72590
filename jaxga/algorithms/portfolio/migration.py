"""Reads the state of the first released `Portfolio`, which had neither ADAPTIVE nor DESCENT."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxga._kernels.packing import pack
from jaxga.algorithms.es.gaussian import Draw, Gaussian
from jaxga.algorithms.portfolio.algorithm import Portfolio
from jaxga.algorithms.portfolio.control import OPENING, Control, Window
from jaxga.algorithms.portfolio.lineup import Lineup
from jaxga.algorithms.portfolio.progress import Agreement, Lows, Run
from jaxga.algorithms.portfolio.schedule import BLOCKS, ENSEMBLE, KINDS, WIDE, Schedule
from jaxga.algorithms.portfolio.state import Ensemble, PortfolioState

_OLD_KINDS = 4


def from_version_1(
    algo: Portfolio, old: Mapping[str, Any], best_x: Any, best_fitness: Any
) -> PortfolioState:
    """Every old run goes on. The new kinds start afresh, the descent from the best point."""
    lineup, dtype = Lineup.of(algo), algo.space.dtype
    blank, step = algo.start(jax.random.key(0)), np.int32(old["step"])
    control = _control(old["control"])
    gaussian = Gaussian(*(old[f"gaussian/{name}"] for name in Gaussian._fields))
    draw, ensemble = Draw(old["draw/z"], old["draw/steps"]), None
    if blank.ensemble is not None:
        paths = jax.tree.leaves_with_path(blank.ensemble.members)
        fields = {path[0].name: old[f"ensemble/{path[0].name}"] for path, _ in paths}
        members = blank.ensemble.members.replace(**fields)
        ensemble = Ensemble(members, old["brood"], old["brood_fitness"])
    else:
        # With this many variables the covariance is now diagonal, and ES takes over from JGG.
        deviations = np.linalg.norm(gaussian.factor, axis=1)
        gaussian = blank.gaussian._replace(mean=gaussian.mean, factor=deviations)
        draw, schedule = blank.draw, control.schedule
        if schedule.main == ENSEMBLE:
            control.opens[:BLOCKS], on_main = True, schedule.active == ENSEMBLE
            step, active = (OPENING, WIDE) if on_main else (step, schedule.active)
            control = control._replace(schedule=schedule._replace(main=WIDE, active=active))
    state = blank.replace(
        population=old["population"],
        fitness=old["fitness"],
        gaussian=gaussian,
        draw=draw,
        ensemble=ensemble,
        best_genes=old["best_genes"],
        packed_control=pack(control, dtype),
    )
    lows = Lows(old["window/best"], old["window/level"])
    window = Window(step, lineup.window_length(state, step == OPENING), max(step, 0), lows)
    return state.replace(packed_window=pack(window, dtype))


def _control(packed: np.ndarray) -> Control:
    spent, runs, flags, run, (value, tolerance), votes, last = np.split(
        packed, np.cumsum([_OLD_KINDS, _OLD_KINDS, 4, 6, 2, _OLD_KINDS])
    )
    spent, runs, votes = (np.pad(each, (0, KINDS - _OLD_KINDS)) for each in (spent, runs, votes))
    main, leader, on_blocks, blocks_gaining = flags
    main_opens, blocks_open, blocks_best, best = last
    is_blocks = np.arange(KINDS) == BLOCKS
    schedule = Schedule.begin(packed.dtype)._replace(
        spent=spent,
        runs=runs,
        gaining=is_blocks & bool(blocks_gaining),
        main=main,
        active=BLOCKS if on_blocks else main,
        leader=KINDS if leader == _OLD_KINDS else leader,
        polishing=best < np.inf,
    )
    return Control(
        schedule=schedule,
        run=Run(Lows(*run[:2]), Lows(*run[2:4]), *run[4:]),
        agreement=Agreement(value, tolerance, votes),
        latest=np.where(is_blocks, blocks_best, np.inf),
        opens=np.array([main_opens] * BLOCKS + [blocks_open, True, True], bool),
        best=best,
    )
