"""Times jaxga beside one-core C programs of the same algorithms, in turns.

    python experiments/benchmarks/against_c.py FOLDER [--repeats N]

FOLDER holds the programs `table3`, `mgg` and `dpmbga`, which are not part of this project. The
last two must print their speed as, for example, `11.95M/s`.
"""

import argparse
import re
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

import jax
import numpy as np

import jaxga
from jaxga import problems, spaces
from jaxga._runtime.versions import enable_x64
from jaxga.experiments._harness.running import use_every_core


def wall_seconds(*command: str | Path) -> float:
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, timeout=900)
    return time.perf_counter() - started


def c_rate(program: Path, arguments: str) -> float:
    output = subprocess.check_output([program, *arguments.split()], text=True, timeout=900)
    return float(re.findall(r"([\d.]+)M/s", output)[0])


def warm_rate(algo: jaxga.Algorithm, f: object, trials: int, budget: int, target: float) -> float:
    keys = jax.random.split(jax.random.key(0), trials)
    jaxga.run_trials(algo, f, keys, max_evals=10 * algo.batch_size, target=target)
    started = time.perf_counter()
    result = jaxga.run_trials(algo, f, keys, max_evals=budget, target=target)
    return result.nfev.sum() / (time.perf_counter() - started) / 1e6


def table3(folder: Path) -> tuple[float, float]:
    ours = wall_seconds(sys.executable, "-m", "jaxga.experiments.table3")
    return ours, wall_seconds(folder / "table3", "30")


def mgg(folder: Path) -> tuple[float, float]:
    algo = jaxga.MGG(spaces.Torus(np.full(8, 4.5 - 5.12), 4.5 + 5.12))
    ours = warm_rate(algo, problems.rastrigin, 100, 1_000_000, 1e-6)
    return ours, c_rate(folder / "mgg", "f=rastrigin n=8 d=3 m=tsc budget=1e6 t=100")


def dpmbga(folder: Path) -> tuple[float, float]:
    with enable_x64():
        algo = jaxga.DPMBGA(spaces.Bounded(np.full(20, -2.048), 2.048))
        ours = warm_rate(algo, problems.star_rosenbrock, 20, 3_000_000, 1e-10)
    return ours, c_rate(folder / "dpmbga", "f=rosen model=3 t=20")


def main() -> None:
    races = {"table3": (table3, "s, cold"), "mgg": (mgg, "M/s"), "dpmbga": (dpmbga, "M/s")}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", action="append", choices=races)
    args = parser.parse_args()
    use_every_core()
    for name in args.only or races:
        race, unit = races[name]
        if not (args.folder / name).is_file():
            parser.exit(2, f"error: there is no program {name} in {args.folder}\n")
        pairs = [race(args.folder.resolve()) for _ in range(args.repeats)]
        ours, theirs = np.median(pairs, axis=0)
        ratios = [a / b for a, b in pairs]
        print(
            f"{name}: jaxga {ours:.2f}, C {theirs:.2f} {unit}; ratio {median(ratios):.2f}", end=""
        )
        print(f" ({min(ratios):.2f} to {max(ratios):.2f})")
        if name == "table3":
            print(f"  peak {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**10:.0f} MB")


if __name__ == "__main__":
    main()
