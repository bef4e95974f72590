"""Counts what a step costs an A100 or a TPU v5e. It runs their compilers, and needs no device.

    pip install . evosax --requirement .ci/cuda.txt
    python -m experiments.benchmarks.accelerators.counts a100 [--check] [NAME]...

    pip install 'libtpu==0.0.42.*' requests
    unshare -rn python -m experiments.benchmarks.accelerators.counts v5e [NAME]...

`unshare -rn` keeps libtpu off the network. These are counts, not times.
"""

import argparse
import sys
import time
from pathlib import Path

import jax

from jaxga.experiments._harness import Table

from .contestants import DIM
from .hlo import Step, step_cost
from .programs import PROGRAMS, TRIALS
from .targets import TARGETS

# The stop is tested once in 16 steps, which is 0.06 waits. Each further one is a conditional or a
# loop of unknown length inside the step.
_MOST_WAITS = 0.1
_MOST_WAITS_OF = {
    "CHC-Extended": 1.1,
    "Portfolio": 2.1,
    "minimize": 2.1,
    "NSGA2": 1.1,
    "NSGA2-3": 1.1,
}
_NOTES = [
    "These are counts from the compiled programs, not times. The objective is Rastrigin's function "
    f"in {DIM} variables. A row named after an algorithm is `vmap` over {TRIALS:,} trials.",
    "Launches are kernels and copies. On a GPU each costs microseconds, however small it is; on a "
    "TPU they are only the operations of one program.",
    "Waits are conditionals and loops of unknown length. A GPU stops for the host at each.",
    "Written is the bytes that a step writes, in units of its batch of float32 genes. An "
    "update in place counts only what it changes.",
]


def faults(name: str, step: Step) -> list[str]:
    """Says which promises about a GPU this program breaks."""
    found = []
    if step.waits > (most := _MOST_WAITS_OF.get(name, _MOST_WAITS)):
        found.append(f"{name} waits {step.waits:.2f} times a step, but may wait only {most}")
    # The best point takes an all-reduce. Migrants must go to the next device, and to no other.
    allowed = {"all-reduce", "collective-permute"} if name == "islands" else set()
    if step.exchanges != allowed:
        found.append(f"{name} exchanges by {sorted(step.exchanges)}, not by {sorted(allowed)}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmarks.accelerators.counts",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(PROGRAMS)}")
    parser.add_argument("--check", action="store_true", help="fail if a step waits too often")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="save the compiled programs")
    args = parser.parse_intermixed_args()
    if unknown := set(args.names) - PROGRAMS.keys():
        parser.error(f"unknown {', '.join(sorted(unknown))}: choose from {', '.join(PROGRAMS)}")
    if args.check and args.target != "a100":
        parser.error("--check is for the a100: a TPU runs its loops without the host")
    jax.config.update("jax_platforms", "cpu")  # Start no real accelerator, even if there is one.
    jax.devices()  # This also registers the plug-in that holds the compiler.
    devices, rows, found = TARGETS[args.target](), [], []
    for name in args.names or PROGRAMS:
        print(f"compiling {name}", file=sys.stderr)
        lowered, batch, trials = PROGRAMS[name](devices)
        started = time.process_time()
        text = lowered.compile().as_text()
        seconds, step = time.process_time() - started, step_cost(text)
        if args.keep:
            args.keep.mkdir(parents=True, exist_ok=True)
            (args.keep / f"{name}.{args.target}.hlo").write_text(text)
        waits = f"{step.waits:.2f}" if args.target == "a100" else ""
        written = step.bytes_written / (4 * DIM * batch * trials)
        counts = [f"{step.launches:.1f}", waits, f"{written:.1f}", f"{seconds:.0f}"]
        rows.append([name, str(batch), *counts, ", ".join(sorted(step.exchanges))])
        found += faults(name, step)
    header = ["", "points", "launches", "waits", "written", "CPU s to compile", "between devices"]
    Table(f"One step on the {args.target}, JAX {jax.__version__}", header, rows, _NOTES).show()
    if args.check and found:
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main()
