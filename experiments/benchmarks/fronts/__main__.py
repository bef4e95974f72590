"""Measures the searches for several objectives beside their rivals.

    pip install '.[benchmarks]'
    python -m experiments.benchmarks.fronts {pairs,classic,constrained,nsga2,speed,memory}

The first three score `pareto` on its defaults. `nsga2` sets `NSGA2` beside pymoo's. These count
evaluations, so they hold on any machine: they are stored, and only the missing runs are made.
"""

import argparse
import sys
from pathlib import Path

from . import costs
from .suites import SUITES

RESULTS = Path(__file__).parents[2] / "results" / "fronts.json"
FIRST_SEED = 101  # Lower seeds, and instances from 11 up, served to tune the default.
SEEDS = {"pairs": 5, "classic": 1, "constrained": 1, "nsga2": 3}


def main():
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmarks.fronts",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("study", choices=[*SUITES, "nsga2", "speed", "memory"])
    parser.add_argument("--seeds", type=int, help="how many runs each solver makes on a problem")
    parser.add_argument("--instance", type=int, default=1, help="of the SBOX functions in pairs")
    parser.add_argument("--again", action="store_true", help="rerun jaxga's own solvers")
    parser.add_argument("--json", type=Path, default=RESULTS, help="the file of results")
    flags = parser.parse_args()
    if flags.instance < 1 or (flags.seeds is not None and flags.seeds < 1):
        parser.error("--seeds and --instance must be at least 1")
    if not flags.json.parent.is_dir():
        parser.error(f"--json needs a folder that exists, but {flags.json.parent} does not")
    if flags.study in ("speed", "memory"):
        getattr(costs, flags.study)()
        return
    from . import quality

    results = quality.Results(flags.json, flags.again)
    seeds = range(FIRST_SEED, FIRST_SEED + (flags.seeds or SEEDS[flags.study]))
    if flags.study == "nsga2":
        quality.compare_nsga2(results, seeds)
    else:
        quality.compare_default(results, flags.study, flags.instance, seeds)


if __name__ == "__main__":
    try:
        main()
    except ModuleNotFoundError as error:
        sys.exit(f"{error.name} is missing: run pip install '.[benchmarks]'")
