"""Lists the experiment commands."""

import importlib
import pkgutil
import sys

import jaxga.experiments


def main() -> None:
    """Prints each command with its summary."""
    if sys.argv[1:] not in ([], ["-h"], ["--help"]):
        sys.exit(
            "error: this only lists the experiments; run one as python -m jaxga.experiments.NAME"
        )
    print("usage: python -m jaxga.experiments.NAME [--help]\n")
    for module in pkgutil.iter_modules(jaxga.experiments.__path__):
        if not module.name.startswith("_"):
            experiment = importlib.import_module(f"jaxga.experiments.{module.name}").EXPERIMENT
            print(f"  {module.name:10}{experiment.summary}")


if __name__ == "__main__":
    main()
