"""Records a release: its public names, and the files that its users may have stored.

Run it with the release's own code, and never again for that release:

    git worktree add ../released 5514faf
    PYTHONPATH=../released python tests/released/make_fixtures.py 5514faf

The tests import the searches and algorithms below, to reopen each file as its author would.
"""

import argparse
import contextlib
import enum
import importlib
import inspect
import json
import pickle
import pkgutil
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
import jaxga.experiments
from jaxga import crossover, mutation, selection, spaces

FIRST, SECOND = RELEASES = "5514faf", "6df46b8"
BOX = [(-2.0, 2.0)] * 2
LOWER, UPPER, X0 = ({"w": np.full(1, at), "b": at} for at in (-2.0, 2.0, 1.0))
NOT_FOR_ORBAX = ("ES", "OpenES")  # The second release could not save these.
STEPS = 40  # Taken by every stored state.


def jax_bowl(x):
    return jnp.sum((x - 0.3) ** 2)


def numpy_bowl(x):
    return float(np.sum((np.asarray(x) - 0.3) ** 2))


def noisy_bowl(key, x):
    return jax_bowl(x) + 0.01 * jax.random.normal(key)


def tree_bowl(x):
    """The bowl of a pytree, with an aux that has every kind of container."""
    value = ((x["w"] - 0.3) ** 2).sum() + (x["b"] - 0.3) ** 2
    return value, (2 * x["w"], {"parts": [value, x["b"]]})


def outside_the_unit_circle(x):
    return 1 - x @ x


def small_mgg(space):
    return jaxga.MGG(space, population_size=10, children=6)


def wide_portfolio(space):
    return jaxga.Portfolio(space, batch_size=64)


def _by_both_routes(searches):
    routes = {"compiled": {"f": jax_bowl, "jit": True}, "host": {"f": numpy_bowl, "jit": False}}
    return {
        f"{name}-{route}": {"bounds": BOX, "seed": 0, **how, **search}
        for name, search in searches.items()
        for route, how in routes.items()
    }


def _first_searches():
    demanding = {"trials": 2, "step": [0.25, 0], "constraints": outside_the_unit_circle}
    budgets = {"auto": 600, "chc": 1600, "emgg": 1500, "dpmbga": 1600}
    searches = {
        method: {"method": method, "max_evals": budgets.get(method, 600), **demanding}
        for method in ("auto", "chc", "mgg", "emgg", "dpmbga", "ga", "jgg")
    }
    searches["plain"] = {"max_evals": 300}
    searches["extended"] = {"method": small_mgg, "max_evals": 90, "boundary": "extended"}
    searches["float32"] = {
        "method": small_mgg,
        "max_evals": 60,
        "dtype": "float32",
        "x0": [1.0, 1.0],
        "maximize": True,
    }
    return _by_both_routes(searches)


def _second_searches():
    tree = {"f": tree_bowl, "bounds": (LOWER, UPPER), "x0": X0, "has_aux": True}
    searches = {
        "plain": {"max_evals": 600},
        "descending": {"max_evals": 40, "constraints": outside_the_unit_circle},
        "auto": {
            "max_evals": 600,
            "trials": 2,
            "step": [0.25, 0],
            "constraints": outside_the_unit_circle,
        },
        "log": {"max_evals": 200, "bounds": [(1e-3, 10), (-2, 2)], "log": [True, False]},
        "grid": {"max_evals": 120, "step": 0.01},
        "integers": {"max_evals": 30, "bounds": [(-20, 20)] * 2, "integrality": [True, False]},
        "polish": {"method": small_mgg, "max_evals": 400, "polish": True},
        "noisy": {"max_evals": 600, "f": jaxga.Noisy(noisy_bowl)},
        "wide": {"method": wide_portfolio, "max_evals": 1500},
        "large": {"max_evals": 400, "bounds": [(-2, 2)] * 201},
        "de": {"method": "de", "max_evals": 200},
        "g3": {"method": "g3", "max_evals": 200},
        "es": {"method": "es", "max_evals": 120, **tree},
        "openes": {"method": "openes", "max_evals": 256, **tree},
    }
    left_out = ("log-compiled", "grid-compiled", "large-compiled", "de-host", "g3-compiled")
    return {name: each for name, each in _by_both_routes(searches).items() if name not in left_out}


# The keywords of `minimize` for each stored checkpoint.
SEARCHES = {FIRST: _first_searches(), SECOND: _second_searches()}


def algorithms(release):
    """The algorithms whose states are stored. Those named "…-tree" ran from X0 on `tree_bowl`."""
    return _first_algorithms() if release == FIRST else _second_algorithms()


def _second_algorithms():
    plain, tree = spaces.Bounded([-2.0, -2.0], [2.0, 2.0]), spaces.Bounded(LOWER, UPPER)
    on_trees = {
        "Portfolio": jaxga.Portfolio(tree),
        "CHC": jaxga.CHC(tree, population_size=8),
        "MGG": small_mgg(tree),
        "EMGG": jaxga.EMGG(tree, population_size=8),
        "DPMBGA": jaxga.DPMBGA(tree, population_size=16, islands=2, archive_size=6),
        "GA": jaxga.GA(tree, population_size=8),
        "JGG": jaxga.JGG(tree),
        "G3": jaxga.G3(tree, population_size=8),
        "DE": jaxga.DE(tree, population_size=8),
        "ES": jaxga.ES(tree),
        "OpenES": jaxga.OpenES(tree, batch_size=8),
        "Islands": jaxga.Islands([jaxga.DE(tree, population_size=8), small_mgg(tree)]),
    }
    return {f"{name}-tree": algo for name, algo in on_trees.items()} | {
        "Portfolio": jaxga.Portfolio(plain),
        "Wide": wide_portfolio(plain),
        "DE": jaxga.DE(plain, population_size=8, strategy="blocks"),
        "ES": jaxga.ES(plain, covariance="diagonal"),
        "OpenES": jaxga.OpenES(plain, batch_size=8),
        "Islands": jaxga.Islands(jaxga.Portfolio(plain), 2),
    }


def objective(name):
    """The keywords of `run` and `step` that say what this algorithm minimised."""
    return {"f": tree_bowl, "has_aux": True} if name.endswith("-tree") else {"f": jax_bowl}


def _first_algorithms():
    """Every algorithm, small, and between them every space."""
    box = [-2.0, -2.0], [2.0, 2.0]
    plain = spaces.Bounded(*box)
    return {
        "Portfolio": jaxga.Portfolio(plain),
        "CHC": jaxga.CHC(spaces.Quotient(*box), population_size=8),
        "MGG": small_mgg(spaces.Extended(*box)),
        "EMGG": jaxga.EMGG(spaces.Torus(*box), population_size=8),
        "DPMBGA": jaxga.DPMBGA(plain, population_size=16, islands=2, archive_size=6),
        "GA": jaxga.GA(spaces.Mirrored(*box), population_size=8),
        "JGG": jaxga.JGG(spaces.Bounded(*box, step=[0.25, 0], periodic=[False, True])),
        "Islands": jaxga.Islands(jaxga.Portfolio(plain), 2),
    }


def parts():
    """Whatever else a user may have pickled: operators, objectives and problems."""
    needs = {"NonUniform": (10,), "HarmonicDecay": (0.5,)}
    bases = {"Crossover", "Mutation", "Context", "Selection", "Survival"}
    operators = {
        name: getattr(module, name)(*needs.get(name, ()))
        for module in (crossover, mutation, selection)
        for name in module.__all__
        if name not in bases
    }
    return operators | {"Problem": jaxga.problems.get("rastrigin", 2)}


def _as_lists(fields):
    """A pytree's leaves come in a list."""
    leaves = {name: jax.tree.leaves(value) for name, value in fields.items() if value is not None}
    lists = {name: [np.asarray(leaf).tolist() for leaf in each] for name, each in leaves.items()}
    return {name: each[0] if len(each) == 1 else each for name, each in lists.items()}


def visible(state):
    """What a user can read from a state."""
    names = ("best_x", "best_fitness", "nfev", "candidates", "nit", "population", "fitness")
    names += ("best_aux", "mean")
    return _as_lists({name: getattr(state, name, None) for name in names})


def reported(result):
    """What a user can read from any kind of result."""
    fields = {name: getattr(result, name) for name in ("x", "fun", "nfev", "nit", "success")}
    fields |= {"history.nfev": result.history.nfev, "history.fun": result.history.fun}
    return _as_lists(fields)


def public_names():
    """Maps each public name to its parameters, to its value in an enum, or else to None."""
    found = {}
    modules = [name for name in jaxga.__all__ if inspect.ismodule(getattr(jaxga, name))]
    for module in [jaxga, *(getattr(jaxga, name) for name in modules)]:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _description(thing)
            if inspect.isclass(thing):
                found |= {f"{path}.{member}": each for member, each in _members(thing).items()}
    return found


def _members(cls):
    members = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("jaxga"):
            for name in [*inspect.get_annotations(base), *vars(base)]:
                if not name.startswith("_") or name == "__call__":
                    members[name] = _description(getattr(cls, name, None))
    return members


def _description(thing):
    if isinstance(thing, enum.Enum):
        return thing.value
    if not callable(thing) or isinstance(thing, enum.EnumType):
        return None
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:  # A subclass of dict.
        return None
    return [
        f"{p.name} {p.kind.name}{'' if p.default is p.empty else ' optional'}" for p in parameters
    ]


def command_flags(name):
    """Maps each flag of an experiment command to its choices."""
    experiment = importlib.import_module(f"jaxga.experiments.{name}").EXPERIMENT
    parse = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    )
    with parse as called, contextlib.suppress(SystemExit):
        experiment.run([])
    actions = called.call_args.args[0]._actions
    return {flag: list(each.choices or ()) for each in actions for flag in each.option_strings}


def picklable_classes():
    """The classes that the pickle of an algorithm may name, private ones included."""
    found = [jaxga.Algorithm, spaces.Space, crossover.Crossover, mutation.Mutation]
    found += [selection.Selection, selection.Survival, jaxga.Noisy, jaxga.Separable]
    for cls in found:
        found += [each for each in cls.__subclasses__() if ".experiments." not in each.__module__]
    return sorted({f"{cls.__module__}:{cls.__name__}" for cls in [*found, jaxga.bias.Report]})


def write_names(path):
    modules = pkgutil.iter_modules(jaxga.experiments.__path__)
    commands = {each.name: command_flags(each.name) for each in modules if each.name[0] != "_"}
    lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public_names().items())
    path.write_text(
        f'{{"names": {{\n{lines}\n}},\n"commands": {json.dumps(commands, indent=1)},\n'
        f'"classes": {json.dumps(picklable_classes(), indent=1)}}}\n'
    )


def write_files(folder, release):
    import orbax.checkpoint as orbax

    expected, key = {}, jax.random.key(0)

    def keep(name, thing, readable):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        expected[name] = readable

    for name, search in SEARCHES[release].items():
        print(name, flush=True)
        result = jaxga.minimize(**search, checkpoint=folder / f"{name}.npz")
        keep(name, result, reported(result.trials))
    with orbax.StandardCheckpointer() as store:
        for name, algo in algorithms(release).items():
            print(name, flush=True)
            how = objective(name) | {"x0": X0 if name.endswith("-tree") else None}
            result = jaxga.run(
                algo, key=key, max_evals=10**6, stop=lambda state: state.nit == STEPS, **how
            )
            keep(name, (algo, result), {"result": reported(result), "state": visible(result.state)})
            if name not in NOT_FOR_ORBAX:
                store.save(folder / f"{name}.orbax", result.state)
        algo, keys = algorithms(release)["Portfolio"], jax.random.split(key, 3)
        many = jaxga.run_trials(
            algo, jax_bowl, keys, max_evals=300, x0=[1, 1], record=lambda s: s.nit, keep_state=True
        )
        keep("trials", (algo, many), {"result": reported(many), "state": visible(many.state)})
        store.save(folder / "trials.orbax", many)
    for note in folder.glob("*/commit_success.txt"):
        note.write_text("")  # It named the temporary folder.
    points, asked = algo.ask(key, jax.tree.map(lambda leaf: leaf[0], many.state))
    keep("asked", asked, points.tolist())
    keep("parts", parts(), None)
    if release != FIRST:
        flags = ["--problem", "f3", "--method", "box", "--trials", "2", "--json", "results.json"]
        with contextlib.chdir(folder), mock.patch.object(sys, "argv", ["table3", *flags]):
            importlib.import_module("jaxga.experiments.table3").EXPERIMENT.run(flags)
    (folder / "expected.json").write_text(json.dumps(expected))


def main(release):
    here = Path(__file__).parent
    write_names(here / f"{release}.json")
    with tempfile.TemporaryDirectory() as scratch:
        write_files(Path(scratch), release)
        with zipfile.ZipFile(here / f"{release}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(Path(scratch).rglob("*")):
                archive.write(path, path.relative_to(scratch))


if __name__ == "__main__":
    main(*sys.argv[1:])
