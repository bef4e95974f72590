"""Times jaxga beside its peers, on whatever device JAX finds.

pip install '.[benchmarks]'
python -m experiments.benchmarks.speed [--study NAME]... [--out DIR]

jaxga compiles with its own options, and the JAX peers with XLA's defaults. `accelerators.rates`
compares the two under the same options. On a CPU, evosax's CMA-ES takes its trials in turn.
"""

import argparse
import json
import platform
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from .studies import STUDIES, scaling_figure

_PACKAGES = ("jax", "evosax", "mutax", "pygmo", "pymoo", "scipy")


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.speed")
    parser.add_argument("--study", action="append", choices=STUDIES, help="default: all")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep JSON, Markdown and a figure")
    args = parser.parse_args()
    packages = _PACKAGES[:2] if args.study == ["dpmbga"] else _PACKAGES
    try:
        versions = {"python": platform.python_version(), **{p: version(p) for p in packages}}
    except PackageNotFoundError as error:
        parser.exit(2, f"error: {error.name} is missing: run pip install '.[benchmarks]'\n")
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    for name in args.study or STUDIES:
        measure, tabulate = STUDIES[name]
        records = measure()
        tables = tabulate(records)
        if args.out:
            stem = args.out / f"speed-{name}"
            stored = {"format": "jaxga-speed", "format_version": 1, "versions": versions}
            stem.with_suffix(".json").write_text(json.dumps({**stored, "records": records}) + "\n")
            text = "\n".join(table.markdown() for table in tables)
            stem.with_suffix(".md").write_text(text, encoding="utf-8")
            if name == "scaling":
                scaling_figure(records).savefig(stem.with_suffix(".png"), dpi=110)
        for table in tables:
            table.show()


if __name__ == "__main__":
    main()
