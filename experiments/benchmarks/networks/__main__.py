"""Trains Flax networks with OpenES and diagonal ES, beside evosax's OpenES and Sep-CMA-ES.

    python -m experiments.benchmarks.networks [--widths 6 64] [--seeds N] [--out DIR]

Each contestant is one program: `jit` of `vmap` over the seeds. A seed sets the first weights too.
"""

import argparse
import itertools
import json
import math
import platform
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from jaxga.experiments._harness.tables import Table

from .contestants import BATCH, contestants, count_weights, measure
from .tasks import EPISODE_STEPS, Task, bowl, cart_pole, regression

REGRESSION_EVALS = 12_800
CART_POLE_EVALS = 6_400

Record = dict[str, Any]


def compare(task: Task, evals: int, flags: argparse.Namespace, peers: bool = True) -> list[Record]:
    """Measures jaxga on one task, and evosax too if `peers` is set."""
    like = task.init(jax.random.key(0))
    weights, records = count_weights(like), []
    for name, train in contestants(like, flags.bound, flags.sep_sigma).items():
        if name.startswith("evosax") and not peers:
            continue
        print(f"{name}, {weights:,} weights", file=sys.stderr, flush=True)
        found = measure(train, task, evals, flags.seeds)
        records.append({"contestant": name, "weights": weights, **found._asdict()})
    return records


def results_table(title: str, score: str, records: list[Record], notes: list[str]) -> Table:
    figures = ("score", "seconds", "megabytes")
    rows = [
        [f"{r['weights']:,}", r["contestant"], *(f"{r[name]:.3g}" for name in figures)]
        for r in records
    ]
    return Table(title, ["weights", "algorithm", score, "seconds", "MB"], rows, notes, labels=2)


def scaling_table(title: str, records: list[Record]) -> Table:
    rows = []
    for name in dict.fromkeys(r["contestant"] for r in records):
        for small, large in itertools.pairwise(r for r in records if r["contestant"] == name):
            decades = math.log10(large["weights"] / small["weights"])
            ratios = ((large[k] / small[k]) ** (1 / decades) for k in ("seconds", "megabytes"))
            sizes = f"{small['weights']:,} to {large['weights']:,}"
            rows.append([name, sizes, *(f"{ratio:.1f}×" for ratio in ratios)])
    header = ["algorithm", "weights", "time", "memory"]
    note = "Each ratio is scaled to a step of exactly ten times the weights."
    return Table(title, header, rows, [note], labels=2)


def tabulate(records: dict[str, list[Record]], flags: argparse.Namespace) -> list[Table]:
    fits, policies = records["regression"], records["cart_pole"]
    method = [
        f"Two hidden layers of tanh units fit {flags.rows} rows of 8 inputs. The loss is the mean "
        f"squared error at the search's mean, and the median of {flags.seeds} seeds.",
        f"Every batch has {BATCH} points. jaxga has its defaults otherwise, in a box of "
        f"±{flags.bound:g}. Open_ES has Adam at 0.01 and a deviation of 0.02. Sep_CMA_ES starts "
        f"from {flags.sep_sigma or 'the same deviation as ES'}.",
        f"Seconds and MB are for all seeds together, on a {jax.default_backend().upper()}, without "
        "compiling. On a CPU the seconds are processor time, summed over threads. MB is the "
        "compiled program's arguments, results and working memory, as XLA reports them.",
    ]
    episodes = [
        f"A candidate plays 4 episodes of at most {EPISODE_STEPS} steps, from starts that its "
        "batch shares. The score is the mean length of 100 new episodes."
    ]
    return [
        results_table(f"Regression, {REGRESSION_EVALS:,} evaluations", "loss", fits, method),
        scaling_table("What ten times the weights cost, with the network's own work", fits),
        scaling_table("The same for the search alone, on a sum of squares", records["bowl"]),
        results_table(f"Cart-pole, {CART_POLE_EVALS:,} evaluations", "score", policies, episodes),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--widths", type=int, nargs="*", default=[6, 18, 64, 220])
    parser.add_argument("--rows", type=int, default=64, help="the size of the data set")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--bound", type=float, default=10, help="jaxga's weights stay within ± it")
    parser.add_argument("--sep-sigma", type=float, help="Sep-CMA-ES's first deviation")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep JSON and Markdown")
    flags = parser.parse_args()
    if flags.out:
        flags.out.mkdir(parents=True, exist_ok=True)

    widths, evals = sorted(set(flags.widths)), REGRESSION_EVALS
    records = {
        "regression": [r for w in widths for r in compare(regression(w, flags.rows), evals, flags)],
        "bowl": [r for w in widths[-2:] for r in compare(bowl(w), evals, flags, peers=False)],
        "cart_pole": compare(cart_pole(), CART_POLE_EVALS, flags),
    }
    tables = tabulate(records, flags)
    if flags.out:
        versions = {name: version(name) for name in ("jax", "evosax", "flax", "optax")}
        stored = {
            "format": "jaxga-networks",
            "format_version": 1,
            "versions": {"python": platform.python_version(), **versions},
            "settings": {name: value for name, value in vars(flags).items() if name != "out"},
            **records,
        }
        (flags.out / "networks.json").write_text(json.dumps(stored) + "\n")
        text = "\n".join(table.markdown() for table in tables)
        (flags.out / "networks.md").write_text(text, encoding="utf-8")
    for table in tables:
        table.show()


if __name__ == "__main__":
    main()
