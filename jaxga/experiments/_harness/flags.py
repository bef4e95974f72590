"""The command line that every experiment has."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

SHARED = ("trials", "seed", "problem", "method", "full", "json", "out")


class Parser(argparse.ArgumentParser):
    """Reports a wrong flag in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see --help)\n")


def at_least(minimum: int) -> Callable[[str], int]:
    """An argument type for whole numbers."""

    def convert(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {minimum}, got {text!r}"
            )
        return int(text)

    return convert


def shared_flags(
    name: str, summary: str, problems: Sequence[str], methods: Sequence[str]
) -> Parser:
    """Returns a parser of the flags in `SHARED`."""
    # No abbreviations: one that works today would break when a flag is added.
    parser = Parser(f"python -m jaxga.experiments.{name}", description=summary, allow_abbrev=False)
    add = parser.add_argument
    add("--trials", type=at_least(1), metavar="N", help="trials for each cell")
    add("--seed", type=at_least(0), default=0, metavar="S", help="default: 0")
    for flag, names in (("--problem", problems), ("--method", methods)):
        text = f"run only this one; may be repeated. One of: {', '.join(names)}"
        add(flag, action="append", choices=names, metavar=flag[2].upper(), help=text)
    add("--full", action="store_true", help="every cell at full size, where the default is less")
    add("--json", type=Path, metavar="FILE", help="write the results as JSON")
    add("--out", type=Path, metavar="DIR", help="keep JSON, Markdown and figures; resume from them")
    return parser
